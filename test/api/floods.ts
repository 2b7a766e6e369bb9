import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { gzipSync } from 'node:zlib';
import { PREFACE, envelope, frame } from './wire.js';

// What a caller without a credential can send on one connection, to make Keyturn hold as much as it can.

const [DATA, HEADERS, SETTINGS, CONTINUATION] = [0, 1, 4, 9];
const [END_STREAM, END_HEADERS] = [1, 4];
const NO_WINDOW = frame(SETTINGS, 0, 0, Buffer.of(0, 4, 0, 0, 0, 0));

/** A string in HPACK. */
function literal(text: string) {
  const length = [Math.min(text.length, 127)];
  for (let rest = text.length - 127; rest >= 0; rest = rest < 128 ? -1 : rest >> 7)
    length.push(rest < 128 ? rest : (rest & 127) | 128);
  return Buffer.concat([Buffer.from(length), Buffer.from(text)]);
}

interface Streams {
  headers: Record<string, string>;
  count?: number;
  flags?: number;
  /** How often each stream repeats its last header. */
  repeats?: number;
  body?: (stream: number) => Buffer;
}

/** The first stream puts the headers into HPACK's table, so that each further one costs a few bytes. */
function streams({ headers, count = 1000, flags = 0, repeats = 0, body }: Streams, start = Buffer.of()) {
  const all = Object.entries({
    ...(headers[':path'] && { ':scheme': 'http' }),
    ':authority': 'a',
    ...headers,
  });
  const first = all.flatMap(([name, value]) => [Buffer.of(0x40), literal(name), literal(value)]);
  const again = Buffer.from([
    ...all.map((_, at) => 128 + 61 + all.length - at),
    ...Array(repeats).fill(128 + 62),
  ]);
  const frames = Array.from({ length: count }, (_, index) => [
    frame(HEADERS, END_HEADERS | flags, 2 * index + 1, index === 0 ? Buffer.concat(first) : again),
    body?.(2 * index + 1) ?? Buffer.of(),
  ]);
  return Buffer.concat([Buffer.from(PREFACE), start, ...frames.flat()]);
}

const get = (path: string) => ({ ':method': 'GET', ':path': path });
const grpc = (path: string) => ({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc' });
const JWKS = '/.well-known/jwks.json';
const GET_JWKS = grpc('/keyturn.v1.SigningKeyService/GetJwks');
const emptyMessage = (stream: number) => frame(DATA, END_STREAM, stream, envelope(Buffer.of()));
const drip = (stream: number) => Buffer.alloc(10 * 16_000, frame(DATA, 0, stream, Buffer.of(0)));

const GZIPPED_CHECK = { ...grpc('/grpc.health.v1.Health/Check'), 'grpc-encoding': 'gzip' };
const BOMB = envelope(gzipSync(Buffer.alloc(16_000, Buffer.of(15 << 3, 0))), 1);
const bombs = (stream: number) => frame(DATA, 0, stream, Buffer.concat(Array(8).fill(BOMB)));

const TRAILER = Buffer.concat([Buffer.of(0), literal('a'), literal('b'.repeat(16_000))]);
const trailers = (stream: number) =>
  Buffer.concat([
    frame(HEADERS, END_STREAM, stream, TRAILER),
    frame(CONTINUATION, END_HEADERS, stream, TRAILER),
  ]);

function endlessHeaders() {
  const block = Buffer.concat([Buffer.of(0), literal('a'), literal('b'.repeat(60_000))]);
  const twice = Buffer.concat([block, block]).subarray(0, -1);
  const frames = Array.from({ length: 8 }, (_, at) =>
    frame(at === 0 ? HEADERS : CONTINUATION, 0, 1, twice.subarray(at * 16_000, (at + 1) * 16_000)),
  );
  return Buffer.concat([Buffer.from(PREFACE), ...frames]);
}

export interface Flood {
  listener: 'http' | 'grpc' | 'public';
  connections: number;
  bytes: Buffer;
  /** So many of them are sent ahead, as a connection's first bytes take a way of their own. */
  ahead?: number;
}

const flood = (listener: Flood['listener'], bytes: Buffer | string, connections = 700): Flood => ({
  listener,
  connections,
  bytes: Buffer.from(bytes),
});

export const FLOODS = {
  'requests that never end, on --public-listen': flood('public', streams({ headers: get(JWKS) })),
  'requests that never end, on --listen': flood('http', streams({ headers: GET_JWKS })),
  'requests that never end, on --grpc-listen': flood('grpc', streams({ headers: GET_JWKS })),
  'wrong credentials': flood(
    'http',
    streams({ headers: { ':method': 'POST', ':path': '/api/v1/sign', authorization: 'Bearer kt_wrong' } }),
  ),
  'expectations that nobody meets': flood('public', streams({ headers: { ...get(JWKS), expect: 'x' } })),
  tunnels: flood('public', streams({ headers: { ':method': 'CONNECT' } })),
  'large trailers': flood(
    'public',
    streams({ headers: get(JWKS), count: 90, body: trailers }, NO_WINDOW),
    100,
  ),
  'compressed health checks': flood('grpc', streams({ headers: GZIPPED_CHECK, count: 100, body: bombs })),
  'headers that HPACK multiplies': flood(
    'grpc',
    streams({ headers: { ...GET_JWKS, pad: 'x'.repeat(3500) }, repeats: 16 }),
  ),
  'bodies of single bytes': flood(
    'http',
    streams({ headers: get(JWKS), count: 4, body: drip }, NO_WINDOW),
    300,
  ),
  'health watches': flood(
    'grpc',
    streams({ headers: grpc('/grpc.health.v1.Health/Watch'), body: emptyMessage }),
  ),
  'answers that are never read': flood('grpc', streams({ headers: GET_JWKS, body: emptyMessage }, NO_WINDOW)),
  'scrapes that are never read': flood(
    'http',
    streams({ headers: get('/metrics'), flags: END_STREAM }, NO_WINDOW),
  ),
  'pipelined requests': flood('public', `GET ${JWKS} HTTP/1.1\r\nHost:a\r\n\r\n`.repeat(1500)),
  'pipelined requests after a first one': {
    ...flood('public', `GET ${JWKS} HTTP/1.1\r\nHost:a\r\n\r\n`.repeat(1500)),
    ahead: 47,
  },
  'pipelined requests without a host': flood(
    'public',
    `GET ${JWKS} HTTP/1.1\r\nHost:a\r\n\r\n${'GET / HTTP/1.1\r\n\r\n'.repeat(3500)}`,
  ),
  'requests that never end, after the preface': {
    ...flood('public', streams({ headers: get(JWKS) })),
    ahead: PREFACE.length,
  },
  'HTTP/2 headers that never end': flood('public', endlessHeaders(), 9000),
  'HTTP/1.1 headers that never end': flood('public', `GET / HTTP/1.1\r\nA: ${'b'.repeat(16_000)}`, 9000),
  'HTTP/1.1 headers without number': flood(
    'public',
    `GET / HTTP/1.1\r\n${'abcdefg:hijklmn\r\n'.repeat(1000)}`,
    9000,
  ),
};

/** Opens the connections, sends on all at once, and reads nothing. Resolves with what ends them. */
export async function sendFlood(address: string, { connections, bytes, ahead = 0 }: Flood, ca?: string) {
  const [host, port] = address.split(':');
  const protocol = bytes.includes(PREFACE) ? 'h2' : 'http/1.1';
  const sockets: net.Socket[] = [];
  while (sockets.length < connections) {
    const opening = Array.from({ length: 100 }, () => {
      const options = { host, port: Number(port) };
      const socket = ca ? tls.connect({ ...options, ca, ALPNProtocols: [protocol] }) : net.connect(options);
      socket.write(bytes.subarray(0, ahead));
      sockets.push(socket.on('error', () => undefined));
      return new Promise((resolve) =>
        socket.on(ca ? 'secureConnect' : 'connect', resolve).on('close', resolve),
      );
    });
    await Promise.all(opening);
    // A thousand at a time, or most would have been closed before they had sent anything.
    if (sockets.length % 1000 === 0 || sockets.length >= connections) {
      await sleep(100);
      for (const socket of sockets.slice(-1000)) socket.write(bytes.subarray(ahead));
    }
  }
  return () => sockets.forEach((socket) => socket.destroy());
}
