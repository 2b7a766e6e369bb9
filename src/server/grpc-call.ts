import { toBinary, type Message } from '@bufbuild/protobuf';
import { Metadata, status, type ServerInterceptingCallInterface as Stream } from '@grpc/grpc-js';
import { KeyturnError, invalid } from '../core/errors.js';
import type { Caller, Rpc } from '../service/rpc.js';
import { CALLER_GONE, DEADLINE_PASSED, ServerCall } from './call.js';
import { decodeBinary } from './decoding.js';
import type { Gate } from './gate.js';

const NOT_ONE_MESSAGE = invalid('the body must be exactly one gRPC message');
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
export function serveStream(stream: Stream, rpc: Rpc, gate: Gate, timeout: number, caller?: Caller): void {
  const { input, output } = rpc.method;
  let call: ServerCall | undefined;
  let bytes: Buffer | undefined;
  let arrived: (error?: KeyturnError) => void = () => undefined;

  const read = (): Promise<Message> =>
    new Promise<Buffer>((resolve, reject) => {
      if (call?.ended) throw call.ended;
      const timer = setTimeout(reject, timeout, TOO_SLOW);
      arrived = (error) => {
        clearTimeout(timer);
        if (error ?? !bytes) reject(error ?? NOT_ONE_MESSAGE);
        else resolve(bytes);
      };
      stream.startRead();
    }).then((message) => decodeBinary(input, message));

  const respond = async (opened: ServerCall): Promise<void> => {
    try {
      const answer = toBinary(output, await gate.serve(rpc, opened, read));
      stream.sendMetadata(metadataOf(opened));
      stream.sendMessage(Buffer.from(answer.buffer, answer.byteOffset, answer.length), () =>
        stream.sendStatus(OK),
      );
    } catch (error) {
      const { code, message } =
        error instanceof KeyturnError ? error : new KeyturnError('internal', 'Keyturn failed');
      stream.sendStatus({
        code: status[code === 'canceled' ? 'CANCELLED' : (code.toUpperCase() as keyof typeof status)],
        details: message.toWellFormed(),
        metadata: metadataOf(opened),
      });
    }
  };

  stream.start({
    onReceiveMetadata(metadata) {
      call = new ServerCall({
        header: (name) => metadata.get(name)[0] as string | undefined,
        subjectAltName() {
          const certificate = stream.getAuthContext().sslPeerCertificate;
          return certificate && (certificate.subjectaltname ?? '');
        },
        caller,
      });
      void respond(call);
    },
    onReceiveMessage(message: Buffer) {
      if (bytes) arrived(NOT_ONE_MESSAGE);
      else stream.startRead();
      bytes = message;
    },
    onReceiveHalfClose: () => arrived(),
    onCancel() {
      if (call)
        arrived((call.ended = Date.now() < Number(stream.getDeadline()) ? CALLER_GONE : DEADLINE_PASSED));
    },
  });
}
