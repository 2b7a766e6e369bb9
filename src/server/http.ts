import http from 'node:http';
import http2, { type Http2ServerRequest, type Http2ServerResponse, type Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import type { Request, Response } from './exchange.js';
import { MAX_STREAMS, type Protocol, type Timeouts } from './listener.js';
import type { Site } from './site.js';

/** How HTTP/2's preface starts, and no HTTP/1.1 request does. */
const PREFACE = 'PRI ';
/** Node's default of 10 MB resets the streams of a few large batches. */
const SESSION_MEGABYTES = 256;

/** HTTP/1.1 and HTTP/2 on one port. */
export class HttpProtocol implements Protocol {
  readonly alpn = ['h2', 'http/1.1'];
  private readonly http1: http.Server;
  private readonly http2: http2.Http2Server;
  /** Each with the calls that were not answered at once. */
  private readonly sessions = new Map<Http2Session, Set<Http2ServerResponse>>();
  private readonly silent = new Set<Socket>();
  private unread = new Set<Http2ServerResponse>();
  private draining = false;

  constructor(
    site: Site,
    private readonly timeouts: Timeouts,
  ) {
    const handle1 = (request: Request, response: Response): void => {
      if (this.draining) response.setHeader('connection', 'close');
      // A connection is not idle while its caller waits for Keyturn.
      response.on('timeout', () => response.headersSent && request.socket.destroy());
      site.handle(request, response);
    };
    this.http1 = http.createServer({
      headersTimeout: timeouts.request,
      requestTimeout: timeouts.request,
      keepAliveTimeout: timeouts.idle,
      connectionsCheckingInterval: 1000,
    });
    // The go-ahead for a body is given where it is read, after the credential's check.
    this.http1.on('request', handle1).on('checkContinue', handle1).setTimeout(timeouts.idle);
    // Node starts to enforce the time-outs above on this event.
    this.http1.emit('listening');

    const handle2 = (request: Http2ServerRequest, response: Http2ServerResponse): void => {
      if (!request.stream.endAfterHeaders) this.limitBodyTime(request);
      site.handle(request, response);
      this.track(response);
    };
    const settings = { maxConcurrentStreams: MAX_STREAMS };
    this.http2 = http2.createServer({ settings, maxSessionMemory: SESSION_MEGABYTES });
    this.http2.on('request', handle2).on('checkContinue', handle2);
    this.http2.on('session', (session) => {
      const open = new Set<Http2ServerResponse>();
      this.sessions.set(session, open);
      session.once('close', () => this.sessions.delete(session));
      session.on('timeout', () => [...open].every(({ headersSent }) => headersSent) && session.destroy());
      session.setTimeout(timeouts.idle);
    });
    setInterval(() => this.dropUnread(), timeouts.request).unref();
  }

  accept(socket: Socket): void {
    let first = Buffer.alloc(0);
    const timer = setTimeout(() => socket.destroy(), this.timeouts.request);
    const settle = (): void => {
      clearTimeout(timer);
      this.silent.delete(socket.off('data', sniff).off('close', settle));
    };
    const sniff = (chunk: Buffer): void => {
      first = Buffer.concat([first, chunk]);
      const start = first.toString('latin1', 0, PREFACE.length);
      if (start !== PREFACE && PREFACE.startsWith(start)) return;
      settle();
      socket.pause().unshift(first);
      (start === PREFACE ? this.http2 : this.http1).emit('connection', socket);
      if (start !== PREFACE) socket.resume();
    };
    this.silent.add(socket.on('data', sniff).on('close', settle));
  }

  drain(): void {
    this.draining = true;
    this.http1.closeIdleConnections();
    for (const socket of this.silent) socket.destroy();
    for (const session of this.sessions.keys()) session.close();
  }

  private track(response: Http2ServerResponse): void {
    const { session } = response.stream;
    const open = session && this.sessions.get(session)?.add(response);
    response.once('close', () => open?.delete(response));
  }

  /** An answer that is never read would keep its stream for as long as its connection has other traffic. */
  private dropUnread(): void {
    const before = this.unread;
    this.unread = new Set(
      [...this.sessions.values()].flatMap((open) => [...open].filter((it) => it.headersSent)),
    );
    for (const response of this.unread)
      if (before.has(response)) response.stream.close(http2.constants.NGHTTP2_CANCEL);
  }

  private limitBodyTime(request: Http2ServerRequest): void {
    const { stream, headers } = request;
    const timer = setTimeout(() => stream.close(http2.constants.NGHTTP2_CANCEL), this.timeouts.request);
    stream.once('end', () => clearTimeout(timer)).once('close', () => clearTimeout(timer));
    // After an early answer gRPC asks for a reset. curl would report that in place of the answer.
    stream.once('wantTrailers', () => {
      if (stream.readableEnded) return;
      if (headers['content-type']?.startsWith('application/grpc')) setImmediate(() => stream.close());
      else request.resume();
    });
  }
}
