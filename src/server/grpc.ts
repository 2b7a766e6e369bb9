import type { Socket } from 'node:net';
import {
  Server,
  ServerCredentials,
  ServerInterceptingCall,
  setLogger,
  status,
  type ServerInterceptor,
} from '@grpc/grpc-js';
import { MAX_REQUEST_BYTES } from '../core/limits.js';
import type { Caller, Rpc } from '../service/rpc.js';
import type { Gate } from './gate.js';
import { serveStream } from './grpc-call.js';
import { MAX_STREAMS, type Protocol, type Timeouts } from './listener.js';

// grpc-js prints a header that it cannot parse, and that may be a credential.
setLogger({ error: () => undefined });

const unchanged = (bytes: Buffer): Buffer => bytes;

/** Any list of RPCs on grpc-js. */
export class GrpcProtocol implements Protocol {
  readonly alpn = ['h2'];
  readonly server: Server;
  private readonly injector: ReturnType<Server['createConnectionInjector']>;

  /** `caller` is given where whoever can connect is trusted. */
  constructor(rpcs: Rpc[], gate: Gate, timeouts: Timeouts, caller?: Caller) {
    const byPath = new Map(rpcs.map((rpc) => [`/${rpc.method.parent.typeName}/${rpc.method.name}`, rpc]));
    const takeOver: ServerInterceptor = ({ path, responseStream }, stream) => {
      const rpc = byPath.get(path);
      if (rpc) return { start: () => serveStream(stream, rpc, gate, timeouts.request, caller) } as never;
      // Health and reflection take no credential, so a stranger must not hold their streams for ever.
      const expire = (): void =>
        stream.sendStatus({ code: status.UNAVAILABLE, details: 'the stream is too old' });
      setTimeout(expire, responseStream ? timeouts.idle : timeouts.request).unref();
      return new ServerInterceptingCall(stream);
    };
    this.server = new Server({
      interceptors: [takeOver],
      'grpc.enable_channelz': 0,
      'grpc.max_receive_message_length': MAX_REQUEST_BYTES,
      'grpc.max_concurrent_streams': MAX_STREAMS,
      'grpc.max_connection_idle_ms': timeouts.idle,
      // Finds a peer that has vanished, or stopped reading, with calls open.
      'grpc.keepalive_time_ms': timeouts.idle,
      'grpc.keepalive_timeout_ms': timeouts.request,
    });
    for (const path of byPath.keys())
      this.server.register(path, () => undefined, unchanged, unchanged, 'unary');
    // TLS is the listener's.
    this.injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
  }

  accept(socket: Socket): void {
    this.injector.injectConnection(socket);
  }

  drain(): void {
    this.injector.destroy();
  }
}
