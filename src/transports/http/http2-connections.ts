import http2, { type Http2Session, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { Hold, type Peer } from '../../admission/strangers.js';
import { MAX_STREAMS, renewalTime, type Timeouts } from '../net/listener.js';
import { countBody, countHeaders } from './weights.js';

interface Connection {
  peer: Peer;
  open: Set<ServerHttp2Stream>;
  cancelled: number;
  renewAt: number;
}

/** Node's default of 10 MB resets the streams of a few large batches. */
const SESSION_MEGABYTES = 256;
/** A session's own state, and the largest headers that never end. */
const SESSION_BYTES = 128 * 1024;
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

  constructor(private readonly timeouts: Timeouts) {
    setInterval(() => this.dropUnread(), timeouts.request).unref();
  }

  accept(socket: Socket, peer: Peer): void {
    this.server.once('session', (session) => this.watch(session, socket, peer)).emit('connection', socket);
    peer.change(SESSION_BYTES);
  }

  drain(closeIdle: boolean): void {
    this.draining = true;
    if (closeIdle) for (const session of this.connections.keys()) session.close();
  }

  /** Hands a new stream on, and watches over it until it closes. */
  serve(stream: ServerHttp2Stream, body: Readable, rawHeaders: string[], handle: (hold: Hold) => void): void {
    const { session } = stream;
    const connection = session && this.connections.get(session);
    // A reset may have come with the headers.
    if (!connection || stream.closed) {
      stream.destroy();
      return;
    }
    // A call that crosses a GOAWAY is refused. Just after one has come, that is least likely.
    if (this.draining || performance.now() >= connection.renewAt) setImmediate(() => session.close());
    const hold = new Hold(connection.peer, () => stream.close(http2.constants.NGHTTP2_ENHANCE_YOUR_CALM));
    connection.open.add(stream);
    stream.on('close', () => {
      if (stream.aborted && ++connection.cancelled === MOST_CANCELLED) session.close();
      connection.open.delete(stream);
      hold.release();
      // A closed stream outlives the young generation, and would take the whole call along.
      stream.removeAllListeners('data').removeAllListeners('end').removeAllListeners('pause');
      stream.removeAllListeners('close');
    });
    handle(hold);
    countHeaders(hold, rawHeaders);
    countBody(hold, body);
  }

  private watch(session: Http2Session, socket: Socket, peer: Peer): void {
    const { timeouts } = this;
    const open = new Set<ServerHttp2Stream>();
    this.connections.set(session, { peer, open, cancelled: 0, renewAt: renewalTime(timeouts) });
    peer.destroy = () => {
      session.destroy();
      socket.destroy();
    };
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
  }

  /** An answer that is never read would keep its stream for as long as its connection has other traffic. */
  private dropUnread(): void {
    const before = this.unread;
    const all = [...this.connections.values()].flatMap(({ open }) => [...open]);
    this.unread = new Set(all.filter((stream) => stream.writableEnded || stream.writableLength > 0));
    for (const stream of this.unread) if (before.has(stream)) stream.close(http2.constants.NGHTTP2_CANCEL);
  }
}
