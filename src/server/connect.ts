import { Readable } from 'node:stream';
import type { Message } from '@bufbuild/protobuf';
import {
  Code,
  ConnectError,
  createConnectRouter,
  createContextKey,
  createContextValues,
} from '@connectrpc/connect';
import type { HandlerContext } from '@connectrpc/connect';
import { compressionGzip, universalResponseToNodeResponse } from '@connectrpc/connect-node';
import type { UniversalHandler } from '@connectrpc/connect/protocol';
import { codeFromString } from '@connectrpc/connect/protocol-connect';
import { invalid, type KeyturnError } from '../core/errors.js';
import type { Rpc } from '../service/rpc.js';
import { limitOf, readBody, readEnvelope } from './body.js';
import { DEADLINE_PASSED } from './call.js';
import { decodeBinary, decodeJson } from './decoding.js';
import { finish, headerOf, openCall, sendError, type Request, type Response } from './exchange.js';
import { messageFromJson } from './from-json.js';
import type { Gate } from './gate.js';
import {
  ACCEPT_ENCODING,
  LONGEST_TIMER_MS,
  NO_SUCH_METHOD,
  grpcStatusOf,
  sendTrailersOnly,
  statusHeaders,
  timeoutOf,
} from './grpc-wire.js';

// Connect settles the protocol and the deadline, and writes the answer. It is handed an empty request, and the real one
// is read here: after the credential has been checked, by the same rules as on REST, and without a 500 for bad bytes.

const EXCHANGE = createContextKey<[Request, Response] | undefined>(undefined);
const PASSED_HEADERS = ['content-type', 'accept-encoding', 'grpc-accept-encoding'];
const TIMEOUT_HEADERS = Object.entries({ 'connect-timeout-ms': Number, 'grpc-timeout': timeoutOf });

function formatOf(request: Request): { enveloped: boolean; json: boolean } {
  const type = request.headers['content-type'] ?? '';
  return { enveloped: /^application\/grpc/i.test(type), json: /json/i.test(type) };
}

function emptyRequest(request: Request): Buffer {
  const { enveloped, json } = formatOf(request);
  const message = json ? [...Buffer.from('{}')] : [];
  return Buffer.from(enveloped ? [0, 0, 0, 0, message.length, ...message] : message);
}

async function readRequest(rpc: Rpc, request: Request, response: Response): Promise<Message> {
  const { method } = rpc;
  if (/\?./.test(request.url ?? '')) throw invalid('only REST takes a query; put the fields in the message');
  const { enveloped, json } = formatOf(request);
  const bytes = await (enveloped ? readEnvelope : readBody)(request, response, limitOf(rpc));
  return json ? messageFromJson(method.input, decodeJson(bytes)) : decodeBinary(method.input, bytes);
}

async function serve(
  gate: Gate,
  rpc: Rpc,
  { values, signal, responseHeader }: HandlerContext,
): Promise<Message> {
  const [request, response] = values.get(EXCHANGE) as [Request, Response];
  const call = openCall(request, response);
  const { enveloped } = formatOf(request);
  if (enveloped) for (const header of Object.entries(ACCEPT_ENCODING)) responseHeader.set(...header);
  try {
    const answer = await new Promise<Message>((resolve, reject) => {
      const expire = (): void => {
        if (signal.reason instanceof ConnectError && signal.reason.code === Code.DeadlineExceeded)
          reject((call.ended = DEADLINE_PASSED));
      };
      if (signal.aborted) expire();
      else signal.addEventListener('abort', expire);
      gate.serve(rpc, call, () => readRequest(rpc, request, response)).then(resolve, reject);
    });
    for (const header of Object.entries(call.headers)) responseHeader.set(...header);
    return answer;
  } catch (error) {
    const { code, message } = error as KeyturnError;
    const status = enveloped ? grpcStatusOf(error as KeyturnError) : codeFromString(code);
    // In the error itself, where a gRPC client looks for them.
    throw new ConnectError(message, status, call.headers);
  }
}

/** gRPC, gRPC-Web and Connect. */
export class ConnectAdapter {
  private readonly handlers: Map<string, UniversalHandler>;

  constructor(rpcs: Rpc[], gate: Gate) {
    const router = createConnectRouter({ acceptCompression: [compressionGzip], compressMinBytes: 64 * 1024 });
    for (const rpc of rpcs) router.rpc(rpc.method, (_empty, context) => serve(gate, rpc, context));
    this.handlers = new Map(router.handlers.map((handler) => [handler.requestPath, handler]));
  }

  /** Undefined if the request is not for this adapter. */
  handle(path: string, request: Request, response: Response): Promise<void> | undefined {
    const handler = this.handlers.get(path);
    if (handler) return this.answer(handler, request, response);
    const type = request.headers['content-type'] ?? '';
    const { message } = NO_SUCH_METHOD;
    if (!formatOf(request).enveloped) {
      if (request.headers['connect-protocol-version'] === undefined) return undefined;
      sendError(response, NO_SUCH_METHOD, {}, 404);
    } else if ('stream' in response && !/^application\/grpc-web/i.test(type))
      sendTrailersOnly(response.stream, Code.Unimplemented, message);
    else finish(response, 200, statusHeaders(type, Code.Unimplemented, message));
    return Promise.resolve();
  }

  private async answer(handler: UniversalHandler, request: Request, response: Response): Promise<void> {
    const header = new Headers();
    for (const name of PASSED_HEADERS) {
      const value = headerOf(request, name);
      if (value !== undefined) header.set(name, value);
    }
    for (const [name, milliseconds] of TIMEOUT_HEADERS) {
      const value = headerOf(request, name);
      if (value !== undefined && !(milliseconds(value) > LONGEST_TIMER_MS)) header.set(name, value);
    }
    const answer = await handler({
      // Node's own adapter builds this from the Host header, and throws on a bad one.
      url: `http://keyturn${handler.requestPath}`,
      httpVersion: request.httpVersion,
      method: request.method ?? '',
      header,
      body: Readable.from([emptyRequest(request)]),
      signal: new AbortController().signal,
      contextValues: createContextValues().set(EXCHANGE, [request, response]),
    });
    if (answer.status === 405) response.setHeader('allow', 'POST');
    // Connect escapes commas and the like too, and a grpc-js client would leave them so.
    const message = answer.trailer?.get('grpc-message');
    if (message) answer.trailer?.set('grpc-message', encodeURI(decodeURIComponent(message)));
    // This fails only if the caller has gone.
    await universalResponseToNodeResponse(answer, response).catch(() => undefined);
  }
}
