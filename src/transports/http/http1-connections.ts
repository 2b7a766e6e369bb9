import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { limitArrival } from '../../admission/deadline.js';
import { Hold, type Peer } from '../../admission/strangers.js';
import { MAX_STREAMS, renewalTime, type Timeouts } from '../net/listener.js';
import type { Response } from './exchange.js';
import { CHUNK_BYTES, countBody, countHeaders } from './weights.js';

interface Connection {
  peer: Peer;
  renewAt: number;
  /** The request that is being answered, and those that were pipelined behind it. */
  queue: (() => void)[];
}

/** Of a body that waits for its turn, before Node stops reading. */
const MOST_CHUNKS = 32 * 1024;
const TOO_SLOW = 'HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n';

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
    });
    const enqueue = this.enqueue.bind(this);
    // The go-ahead for a body is given where it is read, after the credential's check.
    this.server.on('request', enqueue).on('checkContinue', enqueue).setTimeout(timeouts.idle);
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
  private enqueue(request: IncomingMessage, response: ServerResponse): void {
    const { socket, headers } = request;
    const { peer, queue, renewAt } = this.connections.get(socket) as Connection;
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
      this.handle(request, Object.assign(response, { hold }));
      if (length > 0) countBody(hold, request);
    };
    if (queue.push(start) === 1 && !socket.destroyed) start();
    else if (queue.length > MAX_STREAMS) peer.destroy();
    else hold.add(CHUNK_BYTES * Math.min(length, MOST_CHUNKS));
    countHeaders(hold, request.rawHeaders);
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
