import { constants, type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import type { Message } from '@bufbuild/protobuf';
import { Metadata, status, type ServerInterceptingCallInterface as Stream } from '@grpc/grpc-js';
import { KeyturnError } from '../core/errors.js';
import type { Caller, Rpc } from '../service/rpc.js';
import { collect, limitOf, openEnvelope } from './body.js';
import { CALLER_GONE, DEADLINE_PASSED, ServerCall } from './call.js';
import { decodeBinary } from './decoding.js';
import { encodeBinary } from './encoding.js';
import type { Gate } from './gate.js';
import { ENVELOPE_BYTES, grpcStatusOf } from './grpc-wire.js';
import { subjectAltNameOf } from './tls.js';

/** A call as HTTP/2 sees it. grpc-js's own metadata lacks the headers that it finds malformed. */
export interface Opened {
  stream: ServerHttp2Stream;
  headers: IncomingHttpHeaders;
  caller: Caller | undefined;
}

const TOO_SLOW = new KeyturnError('deadline_exceeded', 'the request did not arrive within --request-timeout');
const OK = { code: status.OK, details: '' };
const ignore = (): void => undefined;

function stopReading(stream: ServerHttp2Stream): ServerHttp2Stream {
  return stream.removeAllListeners('data').removeAllListeners('end');
}

function metadataOf({ headers }: ServerCall): Metadata {
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(headers)) metadata.set(name, value);
  return metadata;
}

/**
 * Serves one unary call. grpc-js keeps the deadline and writes the answer. The request is read here, as on the other
 * listener: grpc-js's own handlers would read it before the credential is checked, and inflate every message in it.
 */
export function serveStream(
  stream: Stream,
  { stream: raw, headers, caller }: Opened,
  rpc: Rpc,
  gate: Gate,
  timeout: number,
): void {
  const call = new ServerCall({
    header: (name) => headers[name] as string | undefined,
    subjectAltName: () => subjectAltNameOf(raw.session),
    caller,
  });
  let failRead: (error: KeyturnError) => void = ignore;
  let answered = false;
  // First for the request to arrive, then for the answer to be taken.
  const timer = setTimeout(
    () => (answered ? raw.close(constants.NGHTTP2_CANCEL) : failRead(TOO_SLOW)),
    timeout,
  );
  stopReading(raw).on('close', () => {
    clearTimeout(timer);
    // A closed stream outlives the young generation, and would take the whole call along.
    stopReading(raw).removeAllListeners('close');
  });

  const read = async (): Promise<Message> => {
    const limit = limitOf(rpc);
    const body = await new Promise<Buffer>((resolve, reject) => {
      if (call.ended) throw call.ended;
      collect(raw, limit, ENVELOPE_BYTES, resolve, (failRead = reject));
      raw.resume();
    });
    const message = openEnvelope(body, limit, headers['grpc-encoding'] as string | undefined);
    return decodeBinary(rpc.method.input, message instanceof Promise ? await message : message);
  };

  const respond = async (): Promise<void> => {
    try {
      const answer = encodeBinary(rpc.method.output, await gate.serve(rpc, call, read));
      stream.sendMetadata(metadataOf(call));
      stream.sendMessage(answer, ignore);
      // Without waiting for the write, which would cost a frame and a system call more.
      stream.sendStatus(OK);
    } catch (cause) {
      const error = cause instanceof KeyturnError ? cause : new KeyturnError('internal', 'Keyturn failed');
      const code = grpcStatusOf(error) as unknown as status;
      stream.sendStatus({ code, details: error.message.toWellFormed(), metadata: metadataOf(call) });
    }
    answered = true;
    if (!raw.destroyed) timer.refresh();
  };

  stream.start({
    onReceiveMetadata: () => void respond(),
    onReceiveMessage: ignore,
    onReceiveHalfClose: ignore,
    // Also called once the status has been sent.
    onCancel() {
      failRead((call.ended = Date.now() < Number(stream.getDeadline()) ? CALLER_GONE : DEADLINE_PASSED));
      // A caller that was refused and never stops sending would keep its stream for ever.
      if (!raw.readableEnded) setImmediate(() => raw.close());
    },
  });
}
