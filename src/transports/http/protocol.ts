import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import type { Peer } from '../../admission/strangers.js';
import type { Protocol, Timeouts } from '../net/listener.js';
import type { StandardServices } from '../standard/services.js';
import { Http1Connections } from './http1-connections.js';
import { Http2Connections } from './http2-connections.js';
import type { Site } from './site.js';
import { countFirstBytes } from './weights.js';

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
      this.http2.serve(request.stream, request, request.rawHeaders, (hold) => {
        if (standard?.has(request.url)) standard.serve(request, response, hold);
        else site.handle(request, Object.assign(response, { hold }));
      });
    };
    this.http2 = new Http2Connections(timeouts);
    this.http2.server.on('request', handle2).on('checkContinue', handle2);
  }

  accept(socket: Socket, peer: Peer): void {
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
      countFirstBytes(peer, first, start === PREFACE);
      if (socket.destroyed) return;
      socket.pause().unshift(first);
      (start === PREFACE ? this.http2 : this.http1).accept(socket, peer);
    };
    this.silent.add(socket.on('data', sniff).on('close', settle));
  }

  drain(closeIdle: boolean): void {
    this.http1.drain(closeIdle);
    this.http2.drain(closeIdle);
    if (closeIdle) for (const socket of this.silent) socket.destroy();
  }
}
