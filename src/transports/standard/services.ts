import { on, once } from 'node:events';
import {
  constants,
  type Http2ServerRequest,
  type Http2ServerResponse,
  type IncomingHttpHeaders,
  type ServerHttp2Stream,
} from 'node:http2';
import type { Readable } from 'node:stream';
import { Code, ConnectError, createConnectRouter } from '@connectrpc/connect';
import { compressionGzip, universalResponseToNodeResponse } from '@connectrpc/connect-node';
import type { UniversalHandler, UniversalServerResponse } from '@connectrpc/connect/protocol';
import { KeyturnError } from '../../core/errors.js';
import { MAX_ANONYMOUS_BYTES } from '../../core/limits.js';
import { ServerReflection } from '../../gen/reflection/v1/reflection_pb.js';
import { ServerReflection as AlphaReflection } from '../../gen/reflection/v1alpha/reflection_pb.js';
import { Health } from '../../gen/health/v1/health_pb.js';
import type { Readiness } from '../../operations/readiness.js';
import type { Rpc } from '../../rpcs/rpc.js';
import type { Timeouts } from '../net/listener.js';
import { ENVELOPE_BYTES, sendStatus } from '../wire/grpc-wire.js';
import { health } from './health.js';
import { reflection } from './reflection.js';

const PASSED_HEADERS = ['content-type', 'content-encoding', 'grpc-encoding'];
const MOST_MESSAGES = 64;
/** Of one method, in the whole process. An answer of reflection that is never read holds 100 KB. */
const MOST_OPEN = { bidi_streaming: 32, server_streaming: 2048, client_streaming: 0, unary: Infinity };
const TOO_MANY = new KeyturnError('resource_exhausted', 'this method has too many streams open; retry later');
const GOODBYE_MS = 1000;
const ignore = (): void => undefined;

function countMessages(bytes: Buffer): number {
  let count = 0;
  for (let at = 0; at + ENVELOPE_BYTES <= bytes.length; at += ENVELOPE_BYTES + bytes.readUInt32BE(at + 1))
    count++;
  return count;
}

/** Resets a stream that is flooded. */
async function* limited(
  source: Readable,
  stream: ServerHttp2Stream,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  let received = Buffer.alloc(0);
  try {
    for await (const [chunk] of on(source, 'data', {
      signal,
      close: ['end'],
      highWaterMark: 16,
    }) as AsyncIterable<[Buffer]>) {
      received = Buffer.concat([received, chunk]);
      if (received.length > MAX_ANONYMOUS_BYTES || countMessages(received) > MOST_MESSAGES) {
        stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
        throw new ConnectError('the stream has had too much', Code.ResourceExhausted);
      }
      yield chunk;
    }
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  }
}

async function writeTo(
  stream: ServerHttp2Stream,
  answer: UniversalServerResponse,
  signal: AbortSignal,
): Promise<void> {
  stream.respond(
    { ':status': answer.status, ...Object.fromEntries(answer.header ?? []) },
    { waitForTrailers: true },
  );
  for await (const chunk of answer.body ?? [])
    if (!stream.write(chunk)) await once(stream, 'drain', { signal });
  stream.once('wantTrailers', () => stream.sendTrailers(Object.fromEntries(answer.trailer ?? []))).end();
}

/** gRPC's health and reflection. They take no credential, so a stranger can neither hold their streams nor flood them. */
export class StandardServices {
  private readonly handlers: Map<string, UniversalHandler>;
  private readonly open = new Map<UniversalHandler, number>();

  constructor(
    rpcs: Rpc[],
    readiness: Readiness,
    private readonly timeouts: Timeouts,
  ) {
    const own = [...new Set(rpcs.map(({ method }) => method.parent))];
    const reflect = { serverReflectionInfo: reflection([Health, ...own]) };
    const { handlers } = createConnectRouter({
      readMaxBytes: MAX_ANONYMOUS_BYTES,
      acceptCompression: [compressionGzip],
    })
      .service(
        Health,
        health(
          own.map(({ typeName }) => typeName),
          readiness,
        ),
      )
      .service(ServerReflection, reflect)
      .service(AlphaReflection, reflect);
    this.handlers = new Map(handlers.map((handler) => [handler.requestPath, handler]));
  }

  has(path: string): boolean {
    return this.handlers.has(path);
  }

  /** On the gRPC listener. */
  serveStream(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): void {
    this.serve(stream, headers, stream, (answer, signal) => writeTo(stream, answer, signal));
  }

  /** On the main listener. */
  serveRequest(request: Http2ServerRequest, response: Http2ServerResponse): void {
    this.serve(request.stream, request.headers, request, (answer) =>
      universalResponseToNodeResponse(answer, response),
    );
  }

  private serve(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    source: Readable,
    write: (answer: UniversalServerResponse, signal: AbortSignal) => Promise<void>,
  ): void {
    const handler = this.handlers.get(headers[':path'] ?? '') as UniversalHandler;
    const count = (change: number): unknown => this.open.set(handler, (this.open.get(handler) ?? 0) + change);
    if ((this.open.get(handler) ?? 0) >= MOST_OPEN[handler.method.methodKind]) {
      sendStatus(stream, TOO_MANY);
      return;
    }
    count(1);
    const ending = new AbortController();
    const { signal } = ending;
    const lifetime = handler.method.methodKind === 'unary' ? this.timeouts.request : this.timeouts.idle;
    let timer = setTimeout(() => {
      ending.abort(new ConnectError('the stream is too old', Code.Unavailable));
      timer = setTimeout(() => stream.close(constants.NGHTTP2_CANCEL), GOODBYE_MS);
    }, lifetime);
    stream.once('close', () => {
      count(-1);
      clearTimeout(timer);
      ending.abort(new ConnectError('the caller has gone', Code.Canceled));
    });
    const header = new Headers();
    // Headers refuses what is not Latin-1 text, and these are names.
    for (const name of PASSED_HEADERS)
      if (/^[\x20-\x7e]+$/.test(String(headers[name] ?? ''))) header.set(name, String(headers[name]));
    const url = `http://keyturn${handler.requestPath}`;
    const body = limited(source, stream, signal);
    handler({ url, httpVersion: '2.0', method: headers[':method'] ?? '', header, body, signal })
      .then((answer) => write(answer, signal))
      // This fails only if the caller has gone.
      .catch(ignore);
  }
}
