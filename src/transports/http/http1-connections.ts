import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { limitArrival } from '../../admission/deadline.js';
import { Hold, type Peer } from '../../admission/strangers.js';
import { MAX_STREAMS, renewalTime, type Timeouts } from '../net/listener.js';
import { finish, type Response } from './exchange.js';
import { CHUNK_BYTES, countBody, countHeaders } from './weights.js';

interface Connection {
  peer: Peer;
  renewAt: number;
  /** The request that is being answered, and those that were pipelined behind it. */
  queue: (() => void)[];
  /** Counts the last one's body as it is, in place of the worst, once it has come whole. */
  recount?: (() => void) | undefined;
}

/** Of a body that waits for its turn, before Node stops reading. */
const MOST_CHUNKS = 32 * 1024;
/** As many as HTTP/2 takes. Each costs memory, also in a head that never ends. */
const MOST_HEADERS = 128;
const TOO_SLOW = 'HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n';

/** The status for a head that no page should see. */
function faultOf({ httpVersion, headers, rawHeaders }: IncomingMessage): number | undefined {
  if (rawHeaders.length > 2 * MOST_HEADERS) return 431;
  return httpVersion === '1.1' && headers.host === undefined ? 400 : undefined;
}

/** The HTTP/1.1 connections of one listener, and what ends them. */
export class Http1Connections {
  private readonly server: http.Server;
  private readonly connections = new WeakMap<Socket, Connection>();
  private draining = false;

  constructor(
    private readonly handle: (request: IncomingMessage, response: Response) => void,
    private readonly timeouts: Timeouts,
  ) {
    this.server = http.createServer({
      headersTimeout: timeouts.request,
      // Node's own would go on counting while a body is held back for want of room.
      requestTimeout: 0,
      keepAliveTimeout: timeouts.idle,
      connectionsCheckingInterval: 1000,
      // Whatever Node refuses by itself passes the queue, and is not counted.
      requireHostHeader: false,
    });
    this.server.maxHeadersCount = MOST_HEADERS + 1;
    const handler = (refusal?: number) => (request: IncomingMessage, response: ServerResponse) =>
      this.enqueue(request, response, faultOf(request) ?? refusal);
    // The go-ahead for a body is given after the credential's check.
    this.server.on('request', handler()).on('checkContinue', handler()).on('checkExpectation', handler(417));
    this.server.setTimeout(timeouts.idle);
    // Node starts to enforce the time-outs above on this event.
    this.server.emit('listening');
  }

  accept(socket: Socket, peer: Peer): void {
    this.connections.set(socket, { peer, renewAt: renewalTime(this.timeouts), queue: [] });
    peer.pausable = socket;
    this.server.emit('connection', socket);
    socket.resume();
  }

  drain(closeIdle: boolean): void {
    this.draining = true;
    if (closeIdle) this.server.closeIdleConnections();
  }

  /**
   * One request at a time. Node would start a pipelined one at once, and hold its answer back: a JWT would leave long
   * after its last check, and nothing would say if the connection closed first.
   */
  private enqueue(request: IncomingMessage, response: ServerResponse, refusal: number | undefined): void {
    const { socket, headers } = request;
    const connection = this.connections.get(socket) as Connection;
    const { peer, queue, renewAt } = connection;
    const length =
      headers['transfer-encoding'] === undefined ? Number(headers['content-length'] ?? 0) : Infinity;
    const hold = new Hold(peer, () => socket.destroy());
    const start = (): void => {
      if (this.draining || performance.now() >= renewAt) response.setHeader('connection', 'close');
      // A connection is not idle while its caller waits for Keyturn.
      response.on('timeout', () => response.headersSent && socket.destroy());
      response.on('close', () => {
        hold.close();
        queue.shift();
        if (socket.writable) queue[0]?.();
      });
      if (length > 0) this.limitBodyTime(request, response);
      const held = Object.assign(response, { hold });
      if (refusal) finish(held, refusal, { connection: 'close' });
      else this.handle(request, held);
      if (length > 0) countBody(hold, request);
    };
    connection.recount?.();
    connection.recount = undefined;
    if (queue.push(start) === 1 && !socket.destroyed) start();
    else if (queue.length > MAX_STREAMS) peer.destroy();
    else {
      const chunks = Math.min(length, MOST_CHUNKS);
      hold.add(CHUNK_BYTES * chunks);
      connection.recount = () => hold.add(CHUNK_BYTES * (Math.min(request.readableLength, chunks) - chunks));
    }
    // The usual JWKS fetch is over by now.
    if (length > 0 || !response.writableFinished) countHeaders(hold, request.rawHeaders);
  }

  private limitBodyTime(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    limitArrival(request, this.timeouts.request, () => {
      if (request.complete) return;
      if (!response.headersSent && socket.writable) socket.write(TOO_SLOW);
      socket.destroy();
    });
  }
}
