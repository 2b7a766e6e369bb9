import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Peer } from '../../admission/strangers.js';
import type { Protocol, Timeouts } from '../net/listener.js';
import type { StandardServices } from '../standard/services.js';
import { finish } from './exchange.js';
import { Http1Connections } from './http1-connections.js';
import { Http2Connections } from './http2-connections.js';
import type { Site } from './site.js';
import { SESSION_BYTES } from './weights.js';

/** How HTTP/2's preface starts, and no HTTP/1.1 request does. */
const PREFACE = 'PRI ';
const PREFACE_BYTES = 24;
const FRAME_HEAD_BYTES = 9;
const HEADERS_FRAME = 1;
const FEW_REQUESTS = 16;

function requestsIn(bytes: Buffer, isHttp2: boolean): number {
  if (!isHttp2) return bytes.toString('latin1').split('HTTP/', FEW_REQUESTS + 2).length - 1;
  let requests = 0;
  for (
    let at = PREFACE_BYTES;
    at + FRAME_HEAD_BYTES <= bytes.length;
    at += FRAME_HEAD_BYTES + bytes.readUIntBE(at, 3)
  )
    if (bytes[at + 3] === HEADERS_FRAME) requests++;
  return requests;
}

/** Node makes every request in a connection's first bytes before it shows one, and they may be thousands. */
async function inOwnTurn(handOver: () => void): Promise<void> {
  const started = performance.now();
  handOver();
  // It may close in the first turn, which is costly too.
  await nextTurn().then(() => nextTurn());
  // Node accepts one connection in a turn, so those behind need some quick turns.
  await sleep(performance.now() - started);
}

/** HTTP/1.1 and HTTP/2 on one port. */
export class HttpProtocol implements Protocol {
  readonly alpn = ['h2', 'http/1.1'];
  private readonly http1: Http1Connections;
  private readonly http2: Http2Connections;
  private readonly silent = new Set<Socket>();
  private lastTurn = Promise.resolve();

  constructor(
    site: Site,
    private readonly timeouts: Timeouts,
    standard?: StandardServices,
  ) {
    this.http1 = new Http1Connections((request, response) => site.handle(request, response), timeouts);
    const handler = (refusal?: number) => (request: Http2ServerRequest, response: Http2ServerResponse) => {
      this.http2.serve(request.stream, request, request.rawHeaders, (hold) => {
        const held = Object.assign(response, { hold });
        if (refusal) finish(held, refusal, {});
        else if (standard?.has(request.url)) standard.serve(request, response, hold);
        else site.handle(request, held);
      });
    };
    this.http2 = new Http2Connections(timeouts);
    // Node would answer the last two by itself, and nobody would count their streams.
    this.http2.server.on('request', handler()).on('checkContinue', handler());
    this.http2.server.on('checkExpectation', handler(417)).on('connect', handler(405));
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
      socket.pause().unshift(first);
      const handOver = (): void => {
        peer.change(-SESSION_BYTES);
        if (!socket.destroyed) (start === PREFACE ? this.http2 : this.http1).accept(socket, peer);
      };
      if (requestsIn(first, start === PREFACE) <= FEW_REQUESTS) handOver();
      else this.lastTurn = this.lastTurn.then(() => (socket.destroyed ? undefined : inOwnTurn(handOver)));
    };
    this.silent.add(socket.on('data', sniff).on('close', settle));
    // Until it has spoken, it may be either.
    peer.change(SESSION_BYTES);
  }

  drain(closeIdle: boolean): void {
    this.http1.drain(closeIdle);
    this.http2.drain(closeIdle);
    if (closeIdle) for (const socket of this.silent) socket.destroy();
  }
}
