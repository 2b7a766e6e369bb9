import { constants, type Http2ServerRequest, type Http2ServerResponse } from 'node:http2';
import { Code, ConnectError, createConnectRouter } from '@connectrpc/connect';
import { universalResponseToNodeResponse } from '@connectrpc/connect-node';
import type { UniversalHandler, UniversalServerResponse } from '@connectrpc/connect/protocol';
import type { Rpc } from '../../admission/gate.js';
import type { Hold } from '../../admission/strangers.js';
import { KeyturnError } from '../../core/errors.js';
import { MAX_ANONYMOUS_BYTES } from '../../core/limits.js';
import { ServerReflection } from '../../gen/reflection/v1/reflection_pb.js';
import { ServerReflection as AlphaReflection } from '../../gen/reflection/v1alpha/reflection_pb.js';
import { Health } from '../../gen/health/v1/health_pb.js';
import type { Readiness } from '../../operations/readiness.js';
import type { Timeouts } from '../net/listener.js';
import { ENCODINGS, sendHeadersOnly, sendStatus } from '../wire/grpc-wire.js';
import { health } from './health.js';
import { reflection } from './reflection.js';
import { screenedBody } from './request.js';

/** Connect's state for one stream, and the most that its request can take. */
const STREAM_BYTES = 56 * 1024;
/** Of each version, in the whole process. An answer that is never read holds 100 KB. */
const MOST_REFLECTIONS = 32;
const TOO_MANY = new KeyturnError('resource_exhausted', 'this method has too many streams open; retry later');
const GOODBYE_MS = 1000;

/** A gRPC error that comes before any message is sent Trailers-Only. */
async function write(answer: UniversalServerResponse, response: Http2ServerResponse): Promise<void> {
  answer.header?.set('grpc-accept-encoding', ENCODINGS);
  if ((answer.trailer?.get('grpc-status') ?? '0') === '0')
    await universalResponseToNodeResponse(answer, response);
  else
    sendHeadersOnly(
      response.stream,
      Object.fromEntries([...(answer.header ?? []), ...(answer.trailer ?? [])]),
    );
}

/** gRPC's health and reflection. They take no credential, so their streams count as strangers'. */
export class StandardServices {
  private readonly handlers: Map<string, { handler: UniversalHandler; open: number }>;

  constructor(
    rpcs: Rpc[],
    readiness: Readiness,
    private readonly timeouts: Timeouts,
  ) {
    const own = [...new Set(rpcs.map(({ method }) => method.parent))];
    const names = own.map(({ typeName }) => typeName);
    const reflect = { serverReflectionInfo: reflection([Health, ...own]) };
    const { handlers } = createConnectRouter({ readMaxBytes: MAX_ANONYMOUS_BYTES })
      .service(Health, health(names, readiness))
      .service(ServerReflection, reflect)
      .service(AlphaReflection, reflect);
    this.handlers = new Map(handlers.map((handler) => [handler.requestPath, { handler, open: 0 }]));
  }

  has(path: string): boolean {
    return this.handlers.has(path);
  }

  serve(request: Http2ServerRequest, response: Http2ServerResponse, hold: Hold): void {
    const { stream, headers, method } = request;
    const route = this.handlers.get(request.url) as { handler: UniversalHandler; open: number };
    const { methodKind, input } = route.handler.method;
    if (methodKind === 'bidi_streaming' && route.open >= MOST_REFLECTIONS) {
      sendStatus(stream, TOO_MANY);
      return;
    }
    route.open++;
    const [body, ending] = [screenedBody(request, input), new AbortController()];
    const end = (reason: ConnectError): void => {
      ending.abort(reason);
      body.destroy(reason);
    };
    const lifetime = methodKind === 'bidi_streaming' ? this.timeouts.idle : this.timeouts.request;
    let timer = setTimeout(() => {
      // A client fails its calls when its watch ends. So a watch lasts as long as its connection, which GOAWAY ends.
      if (methodKind === 'server_streaming' && stream.headersSent) return;
      end(new ConnectError('the stream is too old', Code.Unavailable));
      timer = setTimeout(() => stream.close(constants.NGHTTP2_CANCEL), GOODBYE_MS);
    }, lifetime);
    stream.once('close', () => {
      route.open--;
      clearTimeout(timer);
      end(new ConnectError('the caller has gone', Code.Canceled));
    });
    // Headers refuses what is not Latin-1 text.
    const header = new Headers({ 'content-type': (headers['content-type'] ?? '').replace(/[^ -~]/g, '?') });
    route
      .handler({
        url: `http://keyturn${request.url}`,
        httpVersion: '2.0',
        method,
        header,
        body,
        signal: ending.signal,
      })
      .then((answer) => write(answer, response))
      // This fails only if the caller has gone.
      .catch(() => undefined);
    hold.add(STREAM_BYTES);
  }
}
