import { constants, type Http2Server, type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { Code } from '@connectrpc/connect';
import {
  Server,
  ServerCredentials,
  ServerInterceptingCall,
  setLogger,
  status,
  type ServerInterceptingCallInterface,
  type ServerInterceptor,
} from '@grpc/grpc-js';
import { MAX_ANONYMOUS_BYTES } from '../core/limits.js';
import type { Caller, Rpc } from '../service/rpc.js';
import type { Gate } from './gate.js';
import { serveStream, type Opened } from './grpc-call.js';
import {
  ENCODINGS,
  ENVELOPE_BYTES,
  LONGEST_TIMER_MS,
  UnknownEncoding,
  sendTrailersOnly,
  timeoutOf,
} from './grpc-wire.js';
import { MAX_STREAMS, type Protocol, type Timeouts } from './listener.js';

// grpc-js prints a header that it cannot parse, and that may be a credential.
setLogger({ error: () => undefined });

const unchanged = (bytes: Buffer): Buffer => bytes;
const ignore = (): void => undefined;
const GOODBYE_MS = 1000;
/** On one stream of reflection. grpc-js starts to inflate and answer them all at once. */
const MAX_ANONYMOUS_MESSAGES = 64;

/** Answers the requests that grpc-js would misread. Returns whether this one may go on. */
function screen(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): boolean {
  const type = headers['content-type'];
  const encoding = headers['grpc-encoding'] as string | undefined;
  const timeout = headers['grpc-timeout'] as string | undefined;
  const milliseconds = timeout === undefined ? 0 : timeoutOf(timeout);
  // A reset may have come with the headers, and answering it would throw.
  if (stream.destroyed || stream.closed) stream.destroy();
  else if (type !== 'application/grpc' && !/^application\/grpc(\+proto)?(;|$)/.test(type ?? ''))
    stream.respond({ ':status': 415 }, { endStream: true });
  else if (headers[':method'] !== 'POST')
    stream.respond({ ':status': 405, allow: 'POST' }, { endStream: true });
  else if (encoding !== undefined && !ENCODINGS.includes(encoding))
    sendTrailersOnly(stream, Code.Unimplemented, new UnknownEncoding(encoding).message);
  else if (Number.isNaN(milliseconds))
    sendTrailersOnly(
      stream,
      Code.InvalidArgument,
      'grpc-timeout must be up to 8 digits and a unit, as in 5S',
    );
  else {
    if (milliseconds > LONGEST_TIMER_MS) delete headers['grpc-timeout'];
    return true;
  }
  stream.on('error', ignore);
  return false;
}

function countMessages(bytes: Buffer): number {
  let count = 0;
  for (let at = 0; at + ENVELOPE_BYTES <= bytes.length; at += ENVELOPE_BYTES + bytes.readUInt32BE(at + 1))
    count++;
  return count;
}

/** Health and reflection take no credential, so a stranger must neither hold their streams nor flood them. */
function confine(call: ServerInterceptingCallInterface, stream: ServerHttp2Stream, lifetime: number): void {
  let timer = setTimeout(() => {
    call.sendStatus({ code: status.UNAVAILABLE, details: 'the stream is too old' });
    timer = setTimeout(() => stream.close(constants.NGHTTP2_CANCEL), GOODBYE_MS);
  }, lifetime);
  stream.once('close', () => clearTimeout(timer));
  const readers = stream.listeners('data') as ((chunk: Buffer) => void)[];
  let received = Buffer.alloc(0);
  stream.removeAllListeners('data').on('data', (chunk: Buffer) => {
    if (stream.closed) return;
    received = Buffer.concat([received, chunk]);
    if (received.length > MAX_ANONYMOUS_BYTES || countMessages(received) > MAX_ANONYMOUS_MESSAGES)
      stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
    else for (const read of readers) read(chunk);
  });
}

/** Any list of RPCs on grpc-js. */
export class GrpcProtocol implements Protocol {
  readonly alpn = ['h2'];
  readonly server: Server;
  /** Runs before grpc-js looks for a method that is not one of the RPCs. */
  beforeOtherCall: ((path: string) => void) | undefined;
  private readonly injector: ReturnType<Server['createConnectionInjector']>;

  /** `caller` is given where whoever can connect is trusted. */
  constructor(rpcs: Rpc[], gate: Gate, timeouts: Timeouts, caller?: Caller) {
    const byPath = new Map(rpcs.map((rpc) => [`/${rpc.method.parent.typeName}/${rpc.method.name}`, rpc]));
    // The stream that grpc-js is being handed. It runs the interceptor before it returns.
    let latest: Opened;
    const takeOver: ServerInterceptor = ({ path, responseStream }, call) => {
      const [rpc, opened] = [byPath.get(path), latest];
      if (rpc) return { start: () => serveStream(call, opened, rpc, gate, timeouts.request) } as never;
      confine(call, opened.stream, responseStream ? timeouts.idle : timeouts.request);
      return new ServerInterceptingCall(call);
    };
    this.server = new Server({
      interceptors: [takeOver],
      'grpc.enable_channelz': 0,
      // For health and reflection; the RPCs read their own requests.
      'grpc.max_receive_message_length': MAX_ANONYMOUS_BYTES,
      'grpc.max_concurrent_streams': MAX_STREAMS,
      'grpc.max_connection_idle_ms': timeouts.idle,
      // Finds a peer that has vanished, or stopped reading, with calls open.
      'grpc.keepalive_time_ms': timeouts.idle,
      'grpc.keepalive_timeout_ms': timeouts.request,
    });
    for (const path of byPath.keys()) this.server.register(path, ignore, unchanged, unchanged, 'unary');
    // TLS is the listener's.
    this.injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());

    // grpc-js has no public way to see a request before it does. If these insides move, Keyturn fails to start.
    const { http2Servers } = this.server as unknown as { http2Servers: Map<Http2Server, unknown> };
    const [http2] = http2Servers.keys();
    const [serve] = http2?.listeners('stream') ?? [];
    if (!http2 || !serve) throw new Error('this version of @grpc/grpc-js is not supported');
    http2.removeAllListeners('stream').on('stream', (stream, headers) => {
      if (!screen(stream, headers)) return;
      latest = { stream, headers, caller };
      // It would copy and check every header, for metadata that no RPC reads.
      const { ':path': path = '', 'content-type': type, 'grpc-timeout': timeout } = headers;
      const needed = { ':path': path, 'content-type': type, ...(timeout && { 'grpc-timeout': timeout }) };
      if (!byPath.has(path)) this.beforeOtherCall?.(path);
      (serve as (...request: unknown[]) => void)(stream, byPath.has(path) ? needed : headers);
    });
  }

  accept(socket: Socket): void {
    this.injector.injectConnection(socket);
  }

  drain(): void {
    this.injector.destroy();
  }
}
