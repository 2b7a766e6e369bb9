import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { toBinary, type Message } from '@bufbuild/protobuf';
import type { Caller } from '../../callers/caller.js';
import { KeyturnError } from '../../core/errors.js';
import { ServerCall } from '../../rpcs/call.js';
import type { Gate } from '../../rpcs/gate.js';
import type { Rpc } from '../../rpcs/rpc.js';
import { subjectAltNameOf } from '../net/tls.js';
import { limitArrival, limitOf, receive } from '../wire/body.js';
import { grpcTimeoutOf, within } from '../wire/deadline.js';
import { decodeBinary } from '../wire/decoding.js';
import { ACCEPT_ENCODING, envelope, sendStatus } from '../wire/grpc-wire.js';

/** What all calls of one listener share. */
export interface Context {
  gate: Gate;
  caller: Caller | undefined;
  requestTimeout: number;
}

const TOO_SLOW = new KeyturnError('deadline_exceeded', 'the request did not arrive within --request-timeout');
const FAILED = new KeyturnError('internal', 'Keyturn failed');
const WITH_TRAILERS = { waitForTrailers: true };

function sendOk(this: ServerHttp2Stream): void {
  this.sendTrailers({ 'grpc-status': '0' });
}

export async function serveCall(
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  rpc: Rpc,
  { gate, caller, requestTimeout }: Context,
): Promise<void> {
  const call = new ServerCall({
    header: (name) => headers[name] as string | undefined,
    subjectAltName: () => subjectAltNameOf(stream.session),
    caller,
  });
  limitArrival(stream, requestTimeout, () => call.end(TOO_SLOW));
  stream.on('close', () => {
    call.close();
    // A closed stream outlives the young generation, and would take the whole call along.
    stream
      .removeAllListeners('data')
      .removeAllListeners('end')
      .removeAllListeners('pause')
      .removeAllListeners('close');
  });

  const read = async (): Promise<Message> => {
    const encoding = headers['grpc-encoding'] as string | undefined;
    const bytes = await receive(
      { source: stream, enveloped: true, length: NaN, encoding },
      call,
      limitOf(rpc),
    );
    return decodeBinary(rpc.method.input, bytes, call.ticket.pace);
  };

  try {
    const timeout = grpcTimeoutOf(headers['grpc-timeout'] as string | undefined);
    const answer = await within(timeout, call, gate.serve(rpc, call, read));
    const bytes = envelope(toBinary(rpc.method.output, answer));
    if (stream.destroyed || stream.closed) return;
    call.holdAnswer(bytes.length);
    stream.respond(
      Object.assign({ 'content-type': 'application/grpc+proto' }, ACCEPT_ENCODING, call.headers),
      WITH_TRAILERS,
    );
    stream.on('wantTrailers', sendOk).end(bytes);
  } catch (error) {
    sendStatus(stream, error instanceof KeyturnError ? error : FAILED, call.headers);
  }
}
