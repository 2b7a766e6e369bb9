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
import type { KeyturnError } from '../core/errors.js';
import type { Rpc } from '../service/rpc.js';
import { readBody, readEnvelope } from './body.js';
import { DEADLINE_PASSED } from './call.js';
import { decodeBinary, decodeJson } from './decoding.js';
import { finish, headerOf, openCall, type Request, type Response } from './exchange.js';
import { messageFromJson } from './from-json.js';
import type { Gate } from './gate.js';

// Connect settles the protocol and the deadline, and writes the answer. It is handed an empty request, and the real one
// is read here: after the credential has been checked, by the same rules as on REST, and without a 500 for bad bytes.

const EXCHANGE = createContextKey<[Request, Response] | undefined>(undefined);
const PASSED_HEADERS = [
  'content-type',
  'accept-encoding',
  'connect-protocol-version',
  'connect-timeout-ms',
  'grpc-accept-encoding',
  'grpc-timeout',
];

function formatOf(request: Request): { enveloped: boolean; json: boolean } {
  const type = request.headers['content-type'] ?? '';
  return { enveloped: /^application\/grpc/i.test(type), json: /json/i.test(type) };
}

function emptyRequest(request: Request): Buffer {
  const { enveloped, json } = formatOf(request);
  const message = json ? [...Buffer.from('{}')] : [];
  return Buffer.from(enveloped ? [0, 0, 0, 0, message.length, ...message] : message);
}

async function readRequest({ method }: Rpc, request: Request, response: Response): Promise<Message> {
  const { enveloped, json } = formatOf(request);
  const bytes = await (enveloped ? readEnvelope : readBody)(request, response);
  return json ? messageFromJson(method.input, decodeJson(bytes)) : decodeBinary(method.input, bytes);
}

async function serve(
  gate: Gate,
  rpc: Rpc,
  { values, signal, responseHeader }: HandlerContext,
): Promise<Message> {
  const [request, response] = values.get(EXCHANGE) as [Request, Response];
  const call = openCall(request, response);
  try {
    const answer = await new Promise<Message>((resolve, reject) => {
      signal.addEventListener('abort', () => {
        if (ConnectError.from(signal.reason).code === Code.DeadlineExceeded)
          reject((call.ended = DEADLINE_PASSED));
      });
      gate.serve(rpc, call, () => readRequest(rpc, request, response)).then(resolve, reject);
    });
    for (const header of Object.entries(call.headers)) responseHeader.set(...header);
    return answer;
  } catch (error) {
    const { code, message } = error as KeyturnError;
    // In the error itself, where a gRPC client looks for them.
    throw new ConnectError(message, codeFromString(code), call.headers);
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
    if (!formatOf(request).enveloped) return undefined;
    const status = { 'grpc-status': Code.Unimplemented, 'grpc-message': 'Keyturn has no such method' };
    finish(response, 200, { 'content-type': request.headers['content-type'], ...status });
    return Promise.resolve();
  }

  private async answer(handler: UniversalHandler, request: Request, response: Response): Promise<void> {
    const header = new Headers();
    for (const name of PASSED_HEADERS) {
      const value = headerOf(request, name);
      if (value !== undefined) header.set(name, value);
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
    // This fails only if the caller has gone.
    await universalResponseToNodeResponse(answer, response).catch(() => undefined);
  }
}
