import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Caller } from '../../callers/caller.js';
import type { Gate } from '../../rpcs/gate.js';
import { pathOf, type Rpc } from '../../rpcs/rpc.js';
import { Http2Connections } from '../http/http2-connections.js';
import type { Protocol, Timeouts } from '../net/listener.js';
import type { StandardServices } from '../standard/services.js';
import { NO_SUCH_METHOD, sendHeadersOnly, sendStatus } from '../wire/grpc-wire.js';
import { serveCall, type Context } from './call.js';

export interface GrpcOptions {
  standard?: StandardServices;
  /** Given where whoever can connect is trusted. */
  caller?: Caller;
}

const ignore = (): void => undefined;

function isProtobufGrpc(type = ''): boolean {
  return type === 'application/grpc' || /^application\/grpc(\+proto)?(;|$)/.test(type);
}

/** Any list of unary RPCs, as gRPC straight on HTTP/2. */
export class GrpcProtocol implements Protocol {
  readonly alpn = ['h2'];
  private readonly connections: Http2Connections;

  constructor(rpcs: Rpc[], gate: Gate, timeouts: Timeouts, { standard, caller }: GrpcOptions) {
    const byPath = new Map(rpcs.map((rpc) => [pathOf(rpc.method), rpc]));
    const context: Context = { gate, caller, requestTimeout: timeouts.request };
    this.connections = new Http2Connections(timeouts);
    this.connections.server.on('stream', (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => {
      stream.on('error', ignore);
      const path = headers[':path'] ?? '';
      const rpc = byPath.get(path);
      // A reset may have come with the headers.
      if (stream.destroyed || stream.closed) stream.destroy();
      else if (!isProtobufGrpc(headers['content-type'])) sendHeadersOnly(stream, { ':status': 415 });
      else if (headers[':method'] !== 'POST') sendHeadersOnly(stream, { ':status': 405, allow: 'POST' });
      else if (rpc) {
        this.connections.track(stream);
        void serveCall(stream, headers, rpc, context);
      } else if (standard?.has(path)) standard.serveStream(stream, headers);
      else sendStatus(stream, NO_SUCH_METHOD);
    });
  }

  accept(socket: Socket): void {
    this.connections.accept(socket);
  }

  drain(closeIdle: boolean): void {
    this.connections.drain(closeIdle);
  }
}
