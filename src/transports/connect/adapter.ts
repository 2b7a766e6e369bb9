import { createConnectRouter, createContextKey, createContextValues } from '@connectrpc/connect';
import { universalResponseToNodeResponse } from '@connectrpc/connect-node';
import type { UniversalHandler } from '@connectrpc/connect/protocol';
import type { Gate } from '../../rpcs/gate.js';
import type { Rpc } from '../../rpcs/rpc.js';
import { finish, sendError, type Request, type Response } from '../http/exchange.js';
import { ACCEPT_ENCODING, NO_SUCH_METHOD, sendStatus, statusHeaders } from '../wire/grpc-wire.js';
import { ConnectCall } from './connect-call.js';
import { formatOf } from './request.js';

const CALL = createContextKey<ConnectCall | undefined>(undefined);

async function* counted(body: AsyncIterable<Uint8Array>, { call }: ConnectCall): AsyncGenerator<Uint8Array> {
  let bytes = 0;
  for await (const chunk of body) {
    call.holdAnswer((bytes += chunk.length));
    yield chunk;
  }
}

/** gRPC, gRPC-Web and Connect. */
export class ConnectAdapter {
  private readonly routes: Map<string, { handler: UniversalHandler; rpc: Rpc }>;

  constructor(
    rpcs: Rpc[],
    private readonly gate: Gate,
  ) {
    // Answers are not compressed: that would be a wait between a JWT's last check and its sending.
    const router = createConnectRouter({ binaryOptions: { readUnknownFields: false } });
    for (const { method } of rpcs)
      router.rpc(method, (message, context) =>
        (context.values.get(CALL) as ConnectCall).answer(message, context),
      );
    this.routes = new Map(
      router.handlers.map((handler, index) => [handler.requestPath, { handler, rpc: rpcs[index] as Rpc }]),
    );
  }

  /** Undefined if the request is not for this adapter. */
  handle(path: string, request: Request, response: Response): Promise<void> | undefined {
    const route = this.routes.get(path);
    if (route) return this.answer(route.handler, route.rpc, request, response);
    const type = request.headers['content-type'] ?? '';
    if (!formatOf(request).enveloped) {
      if (request.headers['connect-protocol-version'] === undefined) return undefined;
      sendError(response, NO_SUCH_METHOD, {}, 404);
    } else if ('stream' in response && !/^application\/grpc-web/i.test(type))
      sendStatus(response.stream, NO_SUCH_METHOD);
    else finish(response, 200, statusHeaders(type, NO_SUCH_METHOD));
    return Promise.resolve();
  }

  private async answer(
    handler: UniversalHandler,
    rpc: Rpc,
    request: Request,
    response: Response,
  ): Promise<void> {
    const call = new ConnectCall(this.gate, rpc, request, response);
    const type = request.headers['content-type'];
    const answer = await handler({
      // Node's own adapter builds this from the Host header, and throws on a bad one.
      url: `http://keyturn${handler.requestPath}`,
      httpVersion: request.httpVersion,
      method: request.method ?? '',
      // The credential, the compression and the deadline are seen to on the body's way.
      header: new Headers(type === undefined ? {} : { 'content-type': type }),
      body: call.body(),
      signal: new AbortController().signal,
      contextValues: createContextValues().set(CALL, call),
    });
    call.finish();
    if (answer.status === 405) response.setHeader('allow', 'POST');
    if (formatOf(request).enveloped)
      for (const header of Object.entries(ACCEPT_ENCODING)) answer.header?.set(...header);
    // Connect escapes commas and the like too, and a grpc-js client would leave them so.
    const message = answer.trailer?.get('grpc-message');
    if (message) answer.trailer?.set('grpc-message', encodeURI(decodeURIComponent(message)));
    const body = answer.body && counted(answer.body, call);
    // This fails only if the caller has gone.
    await universalResponseToNodeResponse({ ...answer, body }, response).catch(() => undefined);
  }
}
