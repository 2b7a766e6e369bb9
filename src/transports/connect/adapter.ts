import type { Message } from '@bufbuild/protobuf';
import {
  createConnectRouter,
  createContextKey,
  createContextValues,
  type HandlerContext,
} from '@connectrpc/connect';
import type { UniversalHandler, UniversalServerResponse } from '@connectrpc/connect/protocol';
import { UnknownEncoding } from '../../admission/body.js';
import type { Gate, Rpc } from '../../admission/gate.js';
import type { KeyturnError } from '../../core/errors.js';
import { finish, openCall, sendError, type Request, type Response } from '../http/exchange.js';
import { BINARY_OPTIONS, notValid } from '../wire/decoding.js';
import { ENCODINGS, NO_SUCH_METHOD, sendStatus, statusHeaders, stopSending } from '../wire/grpc-wire.js';
import { isGrpc, screened } from './request.js';

type Implementation = (request: Message) => Promise<Message>;

const IMPLEMENTATION = createContextKey<Implementation | undefined>(undefined);
/** Small requests are decoded in turns with others, so the clock would charge each for all of them. */
const SMALL_BYTES = 16 * 1024;

/** Connect's objects outlive the young generation, so they must let go of the call. */
function implement(request: Message, { values }: HandlerContext): Promise<Message> {
  const implementation = values.get(IMPLEMENTATION) as Implementation;
  values.delete(IMPLEMENTATION);
  return implementation(request);
}

/** A gRPC answer is one message and its trailers. Reading on to the end would add nothing, and double its cost. */
async function bodyOf({ body, trailer }: UniversalServerResponse): Promise<Buffer> {
  const [chunks, reader] = [[] as Uint8Array[], body?.[Symbol.asyncIterator]()];
  for (let next = await reader?.next(); next && !next.done; next = await reader?.next()) {
    chunks.push(next.value);
    if (trailer) break;
  }
  return Buffer.concat(chunks);
}

/** Connect knows gRPC-Web's text form, only to refuse it. */
function takes(handler: UniversalHandler, { headers: { 'content-type': type = '' } }: Request): boolean {
  return handler.supportedContentType(type) && !/^application\/grpc-web-text/i.test(type);
}

/** Connect would send a gRPC error after headers, where no retry policy acts on it. */
function refuse(request: Request, response: Response, error: KeyturnError, headers = {}): void {
  const type = request.headers['content-type'] ?? '';
  if (!isGrpc(request)) {
    const accepted = error instanceof UnknownEncoding && { 'accept-encoding': ENCODINGS };
    sendError(response, error, { ...headers, ...accepted }, error === NO_SUCH_METHOD ? 404 : undefined);
  } else if ('stream' in response && !/^application\/grpc-web/i.test(type))
    sendStatus(response.stream, error, headers);
  else {
    finish(response, 200, { ...statusHeaders(type, error), ...headers });
    if ('stream' in response) response.stream.once('wantTrailers', () => stopSending(response.stream));
  }
}

/** gRPC, gRPC-Web and Connect. The gate reads the body and runs the handler; Connect decodes and encodes between. */
export class ConnectAdapter {
  private readonly routes: Map<string, { handler: UniversalHandler; rpc: Rpc }>;

  constructor(
    rpcs: Rpc[],
    private readonly gate: Gate,
  ) {
    // Answers are not compressed: that would be a wait between a JWT's last check and its sending.
    const router = createConnectRouter({ binaryOptions: BINARY_OPTIONS });
    for (const { method } of rpcs) router.rpc(method, implement);
    this.routes = new Map(
      router.handlers.map((handler, index) => [handler.requestPath, { handler, rpc: rpcs[index] as Rpc }]),
    );
  }

  /** Undefined if the request is not for this adapter. */
  handle(path: string, request: Request, response: Response): Promise<void> | undefined {
    const route = this.routes.get(path);
    if (!route) {
      if (!isGrpc(request) && request.headers['connect-protocol-version'] === undefined) return undefined;
      refuse(request, response, NO_SUCH_METHOD);
    } else if (request.method !== 'POST') finish(response, 405, { allow: 'POST' });
    else if (!takes(route.handler, request)) finish(response, 415, {});
    else return this.serve(route.handler, route.rpc, request, response);
    return Promise.resolve();
  }

  private async serve(
    handler: UniversalHandler,
    rpc: Rpc,
    request: Request,
    response: Response,
  ): Promise<void> {
    const call = openCall(request, response, isGrpc(request) ? 'grpc' : 'connect');
    let encoded: Promise<UniversalServerResponse> | undefined;
    let answerWith: ((answer: Message) => void) | undefined;
    const decode = async (bytes: Buffer): Promise<Message> => {
      const body = await screened(rpc, request, bytes, call);
      const started = performance.now();
      return new Promise((resolve, reject) => {
        const implementation: Implementation = (message) => {
          if (bytes.length > SMALL_BYTES) call.account.spend(performance.now() - started);
          resolve(message);
          return new Promise((answer) => (answerWith = answer));
        };
        encoded = handler({
          // Node's own adapter builds this from the Host header, and throws on a bad one.
          url: `http://keyturn${handler.requestPath}`,
          httpVersion: request.httpVersion,
          method: 'POST',
          // The gate has seen to the credential, the compression and the deadline.
          header: new Headers({ 'content-type': request.headers['content-type'] ?? '' }),
          body,
          signal: new AbortController().signal,
          contextValues: createContextValues().set(IMPLEMENTATION, implementation),
        });
        // Connect answers unasked only if it could not decode the message.
        encoded.then(() => answerWith ?? reject(notValid(rpc.method.input)), reject);
      });
    };
    try {
      const answer = await this.gate.serve(rpc, call, decode);
      answerWith?.(answer);
    } catch (error) {
      refuse(request, response, error as KeyturnError, call.headers);
      return;
    }
    const answer = await (encoded as Promise<UniversalServerResponse>);
    const body = await bodyOf(answer);
    const headers = Object.assign(Object.fromEntries(answer.header ?? []), call.headers);
    if (call.arrival.protocol === 'grpc') headers['grpc-accept-encoding'] = ENCODINGS;
    if (answer.trailer) response.addTrailers(Object.fromEntries(answer.trailer));
    call.holdAnswer(body.length);
    finish(response, answer.status, headers, body);
  }
}
