import http2, { type Http2Session, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { MAX_STREAMS, renewalTime, type Timeouts } from '../net/listener.js';

interface Connection {
  /** Its calls that were not answered at once. */
  open: Set<ServerHttp2Stream>;
  cancelled: number;
  renewAt: number;
}

/** Node's default of 10 MB resets the streams of a few large batches. */
const SESSION_MEGABYTES = 256;
/**
 * After 1,000 resets Node's HTTP/2 takes a peer for an attacker, and sends a GOAWAY that fails its open calls too. A
 * graceful one comes long before, as the resets of calls that are already answered cannot be seen.
 */
const MOST_CANCELLED = 200;

/** The HTTP/2 connections of one listener, and what ends them. */
export class Http2Connections {
  readonly server = http2.createServer({
    settings: { maxConcurrentStreams: MAX_STREAMS },
    maxSessionMemory: SESSION_MEGABYTES,
  });
  private readonly connections = new Map<Http2Session, Connection>();
  private unread = new Set<ServerHttp2Stream>();
  private draining = false;

  constructor(timeouts: Timeouts) {
    this.server.on('session', (session) => {
      const open = new Set<ServerHttp2Stream>();
      this.connections.set(session, { open, cancelled: 0, renewAt: renewalTime(timeouts) });
      session.once('close', () => this.connections.delete(session));
      session.on('timeout', () => {
        // A connection is not idle while its caller waits for Keyturn.
        if ([...open].some(({ headersSent }) => !headersSent)) return;
        // A peer that has stopped reading keeps a graceful close from ending.
        if (session.closed) {
          session.destroy();
          return;
        }
        session.close();
        session.setTimeout(timeouts.request);
      });
      session.setTimeout(timeouts.idle);
      if (timeouts.connectionAge === 0) return;
      const timer = setTimeout(() => session.close(), timeouts.connectionAge);
      session.once('close', () => clearTimeout(timer));
    });
    setInterval(() => this.dropUnread(), timeouts.request).unref();
  }

  accept(socket: Socket): void {
    this.server.emit('connection', socket);
  }

  drain(closeIdle: boolean): void {
    this.draining = true;
    if (closeIdle) for (const session of this.connections.keys()) session.close();
  }

  /** Watches over a unary call until its stream closes. */
  track(stream: ServerHttp2Stream): void {
    const { session } = stream;
    const connection = session && this.connections.get(session);
    if (!connection) return;
    // A call that crosses a GOAWAY is refused. Just after one has come, that is least likely.
    if (this.draining || performance.now() >= connection.renewAt) setImmediate(() => session.close());
    connection.open.add(stream);
    stream.on('close', () => connection.open.delete(stream));
    stream.on('aborted', () => {
      if (++connection.cancelled === MOST_CANCELLED) session.close();
    });
  }

  /** An answer that is never read would keep its stream for as long as its connection has other traffic. */
  private dropUnread(): void {
    const before = this.unread;
    const all = [...this.connections.values()].flatMap(({ open }) => [...open]);
    this.unread = new Set(all.filter(({ headersSent }) => headersSent));
    for (const stream of this.unread) if (before.has(stream)) stream.close(http2.constants.NGHTTP2_CANCEL);
  }
}
