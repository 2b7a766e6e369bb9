import { Http2ServerRequest, Http2ServerResponse, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { toBinary } from '@bufbuild/protobuf';
import { Call, type Arrival } from '../../admission/call.js';
import type { Gate, Rpc } from '../../admission/gate.js';
import type { Hold, Peer } from '../../admission/strangers.js';
import type { Caller } from '../../callers/caller.js';
import { KeyturnError } from '../../core/errors.js';
import { pathOf } from '../../rpcs/rpc.js';
import { Http2Connections } from '../http/http2-connections.js';
import type { Protocol, Timeouts } from '../net/listener.js';
import { subjectAltNameOf } from '../net/tls.js';
import type { StandardServices } from '../standard/services.js';
import { decodeBinary } from '../wire/decoding.js';
import { ENCODINGS, NO_SUCH_METHOD, envelope, sendHeadersOnly, sendStatus } from '../wire/grpc-wire.js';

export interface GrpcOptions {
  standard?: StandardServices;
  /** Given where whoever can connect is trusted. */
  caller?: Caller;
}

type Headers = Arrival['headers'];

const FAILED = new KeyturnError('internal', 'Keyturn failed');
const WITH_TRAILERS = { waitForTrailers: true, sendDate: false };
const ignore = (): void => undefined;

function isProtobufGrpc(type = ''): boolean {
  return type === 'application/grpc' || /^application\/grpc(\+proto)?(;|$)/.test(type);
}

function sendOk(this: ServerHttp2Stream): void {
  this.sendTrailers({ 'grpc-status': '0' });
}

/** Any list of unary RPCs, as gRPC straight on HTTP/2. */
export class GrpcProtocol implements Protocol {
  readonly alpn = ['h2'];
  private readonly connections: Http2Connections;

  constructor(
    rpcs: Rpc[],
    private readonly gate: Gate,
    timeouts: Timeouts,
    private readonly options: GrpcOptions,
  ) {
    const byPath = new Map(rpcs.map((rpc) => [pathOf(rpc.method), rpc]));
    const { standard } = options;
    this.connections = new Http2Connections(timeouts);
    const onStream = (stream: ServerHttp2Stream, headers: Headers, _flags: number, raw: string[]): void => {
      const path = headers[':path'] ?? '';
      const rpc = byPath.get(path);
      stream.on('error', ignore);
      this.connections.serve(stream, stream, raw, (hold) => {
        if (!isProtobufGrpc(headers['content-type'])) sendHeadersOnly(stream, { ':status': 415 });
        else if (headers[':method'] !== 'POST') sendHeadersOnly(stream, { ':status': 405, allow: 'POST' });
        else if (rpc) void this.serveCall(rpc, stream, headers, hold);
        else if (!standard?.has(path)) sendStatus(stream, NO_SUCH_METHOD);
        else
          standard.serve(
            new Http2ServerRequest(stream, headers, {}, []),
            new Http2ServerResponse(stream),
            hold,
          );
      });
    };
    this.connections.server.on('stream', onStream);
  }

  accept(socket: Socket, peer: Peer): void {
    this.connections.accept(socket, peer);
  }

  drain(closeIdle: boolean): void {
    this.connections.drain(closeIdle);
  }

  private async serveCall(rpc: Rpc, stream: ServerHttp2Stream, headers: Headers, hold: Hold): Promise<void> {
    const { input, output } = rpc.method;
    const subjectAltName = (): string | undefined => subjectAltNameOf(stream.session);
    const { caller } = this.options;
    const call = new Call({ protocol: 'grpc', headers, body: stream, hold, subjectAltName, caller });
    try {
      const answer = await this.gate.serve(rpc, call, (bytes) => decodeBinary(input, bytes, call.account));
      const bytes = envelope(toBinary(output, answer));
      call.holdAnswer(bytes.length);
      if (stream.destroyed || stream.closed) return;
      call.headers['content-type'] = 'application/grpc+proto';
      call.headers['grpc-accept-encoding'] = ENCODINGS;
      stream.respond(call.headers, WITH_TRAILERS);
      stream.on('wantTrailers', sendOk).end(bytes);
    } catch (error) {
      sendStatus(stream, error instanceof KeyturnError ? error : FAILED, call.headers);
    }
  }
}
