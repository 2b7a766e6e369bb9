import http2, { type Http2Session, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { TOO_SLOW } from '../../admission/deadline.js';
import { Hold, type Peer } from '../../admission/strangers.js';
import { MAX_STREAMS, renewalTime, type Timeouts } from '../net/listener.js';
import { SESSION_BYTES, countBody, countHeaders } from './weights.js';

interface Open {
  hold: Hold;
  body: Readable;
  /** What the peer had yet to do at the last look, and since when. */
  owes: 'request' | 'reading' | undefined;
  since: number;
}

interface Connection {
  peer: Peer;
  open: Map<ServerHttp2Stream, Open>;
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

const LOOK_MS = 250;

/** A body that is held back for want of room is not late. */
function owedOn(stream: ServerHttp2Stream, { hold, body }: Open): Open['owes'] {
  if (stream.writableEnded || stream.writableLength > 0) return 'reading';
  return hold.call && !stream.readableEnded && !body.isPaused() ? 'request' : undefined;
}

/** The HTTP/2 connections of one listener, and what ends them. */
export class Http2Connections {
  readonly server = http2.createServer({
    settings: { maxConcurrentStreams: MAX_STREAMS },
    maxSessionMemory: SESSION_MEGABYTES,
  });
  private readonly connections = new Map<Http2Session, Connection>();
  private draining = false;

  constructor(private readonly timeouts: Timeouts) {
    setInterval(() => this.dropLate(), LOOK_MS).unref();
  }

  accept(socket: Socket, peer: Peer): void {
    const watch = (session: Http2Session): void => this.watch(session, socket, peer);
    // There is no session if TLS has agreed on another protocol.
    this.server.on('session', watch).emit('connection', socket);
    this.server.off('session', watch);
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
    connection.open.set(stream, { hold, body, owes: undefined, since: 0 });
    stream.on('close', () => {
      if (stream.aborted && ++connection.cancelled === MOST_CANCELLED) session.close();
      connection.open.delete(stream);
      hold.close();
      stream.removeAllListeners();
    });
    handle(hold);
    countHeaders(hold, rawHeaders);
    countBody(hold, body);
    if (!hold.isReleased)
      stream.on('trailers', (_: object, _flags: number, raw: string[]) => countHeaders(hold, raw));
  }

  private watch(session: Http2Session, socket: Socket, peer: Peer): void {
    const { timeouts } = this;
    const open = new Map<ServerHttp2Stream, Open>();
    this.connections.set(session, { peer, open, cancelled: 0, renewAt: renewalTime(timeouts) });
    peer.destroy = () => {
      session.destroy();
      socket.destroy();
    };
    session.once('close', () => this.connections.delete(session));
    session.on('timeout', () => {
      // A connection is not idle while its caller waits for Keyturn.
      if ([...open.keys()].some(({ headersSent }) => !headersSent)) return;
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

  /** A request that never comes whole, or an answer that is never read, would keep its stream for ever. */
  private dropLate(): void {
    const now = performance.now();
    for (const connection of this.connections.values()) {
      for (const [stream, open] of connection.open) {
        const owes = owedOn(stream, open);
        if (owes !== open.owes) [open.owes, open.since] = [owes, now];
        if (!owes || now - open.since < this.timeouts.request) continue;
        // The call's own answer goes out first.
        setImmediate(() => stream.close(http2.constants.NGHTTP2_CANCEL));
        open.hold.call?.end(TOO_SLOW);
      }
    }
  }
}
