import http2, { type Http2ServerRequest, type Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import type { Protocol, Timeouts } from '../net/listener.js';
import type { StandardServices } from '../standard/services.js';
import { limitArrival } from '../wire/body.js';
import { Http1Connections } from './http1-connections.js';
import { Http2Connections } from './http2-connections.js';
import type { Site } from './site.js';

/** How HTTP/2's preface starts, and no HTTP/1.1 request does. */
const PREFACE = 'PRI ';

/** HTTP/1.1 and HTTP/2 on one port. */
export class HttpProtocol implements Protocol {
  readonly alpn = ['h2', 'http/1.1'];
  private readonly http1: Http1Connections;
  private readonly http2: Http2Connections;
  private readonly silent = new Set<Socket>();

  constructor(
    site: Site,
    private readonly timeouts: Timeouts,
    standard?: StandardServices,
  ) {
    this.http1 = new Http1Connections((request, response) => site.handle(request, response), timeouts);
    const handle2 = (request: Http2ServerRequest, response: Http2ServerResponse): void => {
      if (standard?.has(request.url)) {
        standard.serveRequest(request, response);
        return;
      }
      if (!request.stream.endAfterHeaders) this.limitBodyTime(request);
      site.handle(request, response);
      this.http2.track(request.stream);
    };
    this.http2 = new Http2Connections(timeouts);
    this.http2.server.on('request', handle2).on('checkContinue', handle2);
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
      (start === PREFACE ? this.http2 : this.http1).accept(socket);
    };
    this.silent.add(socket.on('data', sniff).on('close', settle));
  }

  drain(closeIdle: boolean): void {
    this.http1.drain(closeIdle);
    this.http2.drain(closeIdle);
    if (closeIdle) for (const socket of this.silent) socket.destroy();
  }

  private limitBodyTime(request: Http2ServerRequest): void {
    const { stream, headers } = request;
    limitArrival(
      request,
      this.timeouts.request,
      () => stream.readableEnded || stream.close(http2.constants.NGHTTP2_CANCEL),
    );
    // After an early answer gRPC asks for a reset. curl would report that in place of the answer.
    stream.once('wantTrailers', () => {
      if (stream.readableEnded) return;
      if (headers['content-type']?.startsWith('application/grpc')) setImmediate(() => stream.close());
      else request.resume();
    });
  }
}
