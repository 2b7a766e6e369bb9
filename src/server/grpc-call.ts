import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { toBinary, type Message } from '@bufbuild/protobuf';
import { Metadata, status, type ServerInterceptingCallInterface as Stream } from '@grpc/grpc-js';
import { KeyturnError } from '../core/errors.js';
import type { Caller, Rpc } from '../service/rpc.js';
import { CALLER_GONE, DEADLINE_PASSED, ServerCall } from './call.js';
import { decodeBinary } from './decoding.js';
import type { Gate } from './gate.js';
import { NOT_ONE_MESSAGE } from './grpc-wire.js';
import { subjectAltNameOf } from './tls.js';

/** A call as HTTP/2 sees it. grpc-js's own metadata lacks the headers that it finds malformed. */
export interface Opened {
  stream: ServerHttp2Stream;
  headers: IncomingHttpHeaders;
  caller: Caller | undefined;
}

const TOO_SLOW = new KeyturnError('deadline_exceeded', 'the request did not arrive within --request-timeout');
const OK = { code: status.OK, details: '' };

function metadataOf({ headers }: ServerCall): Metadata {
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
  return metadata;
}

/**
 * Serves one unary call straight from grpc-js's stream. Its own handlers would read the body before the credential
 * is checked, and cost more than an ES256 signature.
 */
export function serveStream(
  stream: Stream,
  { stream: raw, headers, caller }: Opened,
  rpc: Rpc,
  gate: Gate,
  timeout: number,
): void {
  const { input, output } = rpc.method;
  const call = new ServerCall({
    header: (name) => headers[name] as string | undefined,
    subjectAltName: () => subjectAltNameOf(raw.session),
    caller,
  });
  let bytes: Buffer | undefined;
  let arrived: (error?: KeyturnError) => void = () => undefined;

  const read = (): Promise<Message> =>
    new Promise<Buffer>((resolve, reject) => {
      if (call.ended) throw call.ended;
      const timer = setTimeout(reject, timeout, TOO_SLOW);
      arrived = (error) => {
        clearTimeout(timer);
        if (error ?? !bytes) reject(error ?? NOT_ONE_MESSAGE);
        else resolve(bytes);
      };
      stream.startRead();
    }).then((message) => decodeBinary(input, message));

  const respond = async (): Promise<void> => {
    try {
      const answer = toBinary(output, await gate.serve(rpc, call, read));
      stream.sendMetadata(metadataOf(call));
      stream.sendMessage(Buffer.from(answer.buffer, answer.byteOffset, answer.length), () =>
        stream.sendStatus(OK),
      );
    } catch (error) {
      const { code, message } =
        error instanceof KeyturnError ? error : new KeyturnError('internal', 'Keyturn failed');
      stream.sendStatus({
        code: status[code === 'canceled' ? 'CANCELLED' : (code.toUpperCase() as keyof typeof status)],
        details: message.toWellFormed(),
        metadata: metadataOf(call),
      });
    }
  };

  stream.start({
    onReceiveMetadata: () => void respond(),
    onReceiveMessage(message: Buffer) {
      const first = !bytes;
      bytes = message;
      // This may report the end of the request before it returns.
      if (first) stream.startRead();
      else arrived(NOT_ONE_MESSAGE);
    },
    onReceiveHalfClose: () => arrived(),
    // Also called once the status has been sent.
    onCancel() {
      arrived((call.ended = Date.now() < Number(stream.getDeadline()) ? CALLER_GONE : DEADLINE_PASSED));
      // A caller that was refused and never stops sending would keep its stream for ever.
      if (!raw.readableEnded) setImmediate(() => raw.close());
    },
  });
}
