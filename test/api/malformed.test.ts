import { constants } from 'node:http2';
import { deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { newCredential } from './clients.js';
import {
  ALL_WIRES,
  GRPC_WIRES,
  PREFACE,
  SIGN,
  Wire,
  answerOf,
  closed,
  envelope,
  exchange,
  field,
  frame,
  member,
  openSocket,
} from './wire.js';

const MIB = 1024 * 1024;
const GET_JWKS = { ':path': '/keyturn.v1.SigningKeyService/GetJwks', authorization: undefined };

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
  await server.activeKey();
});

afterEach(async () => {
  await server.sign();
  expect([server.stderr, server.logs.filter(({ event }) => event.endsWith('.failed'))]).toEqual(['', []]);
});

describe.each(ALL_WIRES)('%s', (name) => {
  let wire: Wire;
  beforeAll(() => {
    wire = new Wire(server, name);
  });

  /** A good request of exactly this size. */
  function padded(size: number) {
    const request = wire.request();
    if (wire.json) return Buffer.concat([request, Buffer.alloc(size - request.length, ' ')]);
    return Buffer.concat([request, field(15, Buffer.alloc(size - request.length - 5))]);
  }

  test('a request may take 4 MiB, once decompressed', async () => {
    expect((await wire.sign(padded(4 * MIB))).code).toBe('ok');
    expect((await wire.sign(padded(4 * MIB + 1))).code).toBe('resource_exhausted');
    for (const [encoding, compress] of Object.entries({ gzip: gzipSync, deflate: deflateSync })) {
      expect((await wire.sendCompressed(compress(padded(4 * MIB)), encoding)).code).toBe('ok');
      expect((await wire.sendCompressed(compress(padded(4 * MIB + 1)), encoding)).code).toBe(
        'resource_exhausted',
      );
    }
    const gigabyte = Buffer.concat(Array(1024).fill(gzipSync(Buffer.alloc(MIB))));
    expect((await wire.sendCompressed(gigabyte, 'gzip')).code).toBe('resource_exhausted');
  });

  test('unknown or broken compression gets the status that its protocol names', async () => {
    const unknown = await wire.sendCompressed(wire.request(), 'snappy');
    expect([unknown.code, unknown.message]).toEqual(['unimplemented', expect.stringContaining('use gzip')]);
    expect(unknown.status).toBe(wire.enveloped ? 200 : name === 'REST' ? 415 : 501);
    expect(unknown.headers['grpc-accept-encoding']).toBe(
      wire.enveloped ? 'identity,gzip,deflate' : undefined,
    );
    const broken = await wire.sendCompressed(wire.request(), 'gzip');
    expect([broken.status, broken.code]).toEqual(
      wire.enveloped ? [200, 'internal'] : [400, 'invalid_argument'],
    );
  });

  test('deep nesting is refused', async () => {
    let value = field(3, 'a');
    for (let level = 0; level < 3000; level++) value = field(6, field(1, value));
    const groups = Buffer.alloc(100_000, (15 << 3) | 3);
    const json = `{"claims":{"a":${'['.repeat(MIB)}`;
    const bodies = wire.json ? [json] : [field(2, member('a', value)), groups];
    for (const body of [...bodies, wire.request(json)])
      expect((await wire.sign(body)).code).toBe('invalid_argument');
  });

  test('an endless list is refused before it is decoded', async () => {
    const path = name === 'REST' ? '/api/v1/sign-batch' : `${SIGN}Batch`;
    const body = wire.json ? `{"requests":[${Array(10_001).fill('{}')}]}` : Buffer.alloc(4 * MIB, field(1));
    expect((await wire.sign(body, { ':path': path })).message).toContain('requests has far too many entries');
  });

  test('a stranger is refused before any body is sent', async () => {
    const { code, reset } = await wire.withhold({ authorization: 'Bearer kt_wrong' });
    expect([code, reset]).toEqual(['unauthenticated', constants.NGHTTP2_NO_ERROR]);
  });

  test('a client that is deleted while its body is on the way is refused', async () => {
    const stream = wire.open({ authorization: `Bearer ${await newCredential(server, 'brief')}` });
    await wire.sign();
    await server.admin('DELETE', 'clients/brief');
    expect((await answerOf(stream.end(wire.frame()))).code).toBe('unauthenticated');
  });

  test('streams may be reset at any point', async () => {
    for (let round = 0; round < 40; round++) {
      const stream = wire.open();
      if (round % 4 === 1) stream.write(wire.frame().subarray(0, 3));
      if (round % 4 === 2) stream.write(wire.frame());
      if (round % 4 === 3) stream.end(wire.frame());
      setTimeout(
        () => stream.close(round % 3 ? constants.NGHTTP2_CANCEL : constants.NGHTTP2_INTERNAL_ERROR),
        round % 5,
      );
      await closed(stream.resume());
    }
    expect((await wire.sign()).code).toBe('ok');
  });

  test('a damaged request is signed or refused', async () => {
    const good = wire.json
      ? Buffer.from('{"claims":{"a":[1.5,"b"]},"ttl":"60s"}')
      : Buffer.concat([field(2, member('a', field(6, field(1, field(3, 'b'))))), field(4, Buffer.of(8, 60))]);
    const damage = fc.array(fc.tuple(fc.nat(good.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 });
    const property = fc.asyncProperty(damage, async (changes) => {
      const bytes = Buffer.from(good);
      for (const [index, byte] of changes) bytes[index] = byte;
      expect((await wire.sign(bytes)).code).toMatch(/^(ok|invalid_argument|not_found)$/);
    });
    await fc.assert(property, { seed: 4, numRuns: 60 });
  });

  test('the Host header is never read', async () => {
    expect((await wire.sign(undefined, { ':authority': 'localhost:99999' })).code).toBe('ok');
  });
});

test.each(ALL_WIRES.filter((name) => name !== 'REST'))(
  '%s takes only 16 KiB from a stranger',
  async (name) => {
    const wire = new Wire(server, name);
    const request = (size: number) =>
      wire.json ? Buffer.alloc(size, ' ') : field(15, Buffer.alloc(size - 3));
    expect((await wire.send(wire.frame(request(16_384)), GET_JWKS)).code).toBe('ok');
    expect((await wire.send(wire.frame(request(16_385)), GET_JWKS)).code).toBe('resource_exhausted');
    expect((await wire.sendCompressed(gzipSync(request(16_385)), 'gzip', GET_JWKS)).code).toBe(
      'resource_exhausted',
    );
  },
);

test('reflection cannot be flooded', async () => {
  const wire = new Wire(server, 'gRPC on --grpc-listen');
  const stream = wire.open({ ':path': '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo' });
  stream.write(Buffer.concat(Array(3000).fill(envelope(field(7, '*')))));
  await closed(stream.resume());
  expect(stream.rstCode).toBe(constants.NGHTTP2_ENHANCE_YOUR_CALM);
});

test('strangers can keep only so many streams of reflection open', async () => {
  const wire = new Wire(server, 'gRPC on --grpc-listen');
  const open = () => wire.open({ ':path': '/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo' });
  const held = Array.from({ length: 32 }, open);
  expect((await answerOf(open())).code).toBe('resource_exhausted');
  await Promise.all(held.map((stream) => answerOf(stream.end())));
  await expect.poll(async () => (await answerOf(open().end())).code).toBe('ok');
});

describe.each(GRPC_WIRES)('the gRPC specification: %s', (name) => {
  let wire: Wire;
  beforeAll(() => {
    wire = new Wire(server, name);
  });

  test('a call has exactly one message', async () => {
    const one = wire.frame();
    for (const body of [Buffer.of(), one.subarray(0, 3), one.subarray(0, -1), Buffer.concat([one, one])])
      expect((await wire.send(body)).code).toBe('unimplemented');
    expect((await wire.send(envelope(wire.request(), 0, 2 ** 32 - 1))).code).toBe('resource_exhausted');
  });

  test('an unknown method is unimplemented', async () => {
    const { code, status, trailersOnly } = await wire.sign(undefined, { ':path': `${SIGN}x` });
    expect([code, status, trailersOnly]).toEqual(['unimplemented', 200, name !== 'gRPC-Web']);
  });

  test('other verbs and codecs get an HTTP error', async () => {
    expect(await wire.sign(undefined, { ':method': 'PUT' })).toMatchObject({
      status: 405,
      headers: { allow: 'POST' },
    });
    for (const type of ['text/plain', 'application/grpc+thrift', 'application/grpc-web-text', undefined])
      expect((await wire.sign(undefined, { 'content-type': type })).status).toBe(415);
  });

  test('a long grpc-timeout is long, and a malformed one is refused', async () => {
    for (const timeout of ['60S', '597H', '2562047H', '99999999H', '99999999M']) {
      const stream = wire.open({ 'grpc-timeout': timeout });
      // Time for a timer that has overflowed to fire.
      await wire.sign();
      expect((await answerOf(stream.end(wire.frame()))).code, timeout).toBe('ok');
    }
    for (const timeout of ['soon', '-1S', '1.5S', '123456789S', '5', '5é'])
      expect((await wire.sign(undefined, { 'grpc-timeout': timeout })).code, timeout).toBe(
        'invalid_argument',
      );
  });

  test.each(['0S', '1n', '20m'])('a grpc-timeout of %s ends a call that waits', async (timeout) => {
    expect((await wire.withhold({ 'grpc-timeout': timeout })).code).toBe('deadline_exceeded');
  });
});

test.each(['http', 'grpc'] as const)('the %s listener refuses the 1,025th stream', async (listener) => {
  // Written as frames, since a client library would keep to the cap by itself.
  const headers = {
    ':method': 'POST',
    ':scheme': 'http',
    ':authority': 'a',
    ':path': GET_JWKS[':path'],
    'content-type': 'application/grpc',
  };
  const block = Buffer.from(
    Object.entries(headers)
      .map(
        ([name, value]) =>
          `\0${String.fromCharCode(name.length)}${name}${String.fromCharCode(value.length)}${value}`,
      )
      .join(''),
  );
  const streams = Array.from({ length: 1025 }, (_, index) => frame(1, 4, 2 * index + 1, block));
  const chunks: Buffer[] = [];
  const socket = openSocket(server.addresses[listener]).on('data', (chunk) => chunks.push(chunk));
  socket.write(Buffer.concat([Buffer.from(PREFACE), ...streams]));
  const refused = (stream: number) =>
    Buffer.concat(chunks).includes(frame(3, 0, stream, Buffer.of(0, 0, 0, constants.NGHTTP2_REFUSED_STREAM)));
  await expect.poll(() => refused(2049)).toBe(true);
  expect(refused(2047)).toBe(false);
  socket.destroy();
});

test.each(GRPC_WIRES)('a compressed flag needs an encoding, on %s', async (name) => {
  const wire = new Wire(server, name);
  for (const flag of [1, 2, 0x80])
    expect((await wire.send(wire.frame(undefined, flag))).code).toBe('internal');
});

test.each(GRPC_WIRES)('a request that is too large is logged as such, on %s', async (name) => {
  const id = `large-${GRPC_WIRES.indexOf(name)}`;
  const answer = await new Wire(server, name).sign(Buffer.alloc(5 * 1024 * 1024), { 'x-request-id': id });
  expect([answer.code, answer.headers['x-request-id']]).toEqual(['resource_exhausted', id]);
  await expect
    .poll(() => server.logs.find((line) => line.request_id === id)?.code)
    .toBe('resource_exhausted');
});

test('a frame full of messages is refused before they are inflated', async () => {
  const wire = new Wire(server, 'gRPC on --grpc-listen');
  const flood = Buffer.concat(Array(3000).fill(envelope(Buffer.of(), 1)));
  const send = (path: string) => wire.send(flood, { ':path': path, 'grpc-encoding': 'gzip' });
  expect((await send(SIGN)).code).toBe('unimplemented');
  for (const path of [
    '/grpc.health.v1.Health/Check',
    '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo',
  ])
    expect((await send(path)).reset).toBe(constants.NGHTTP2_ENHANCE_YOUR_CALM);
});

test('a Struct of a million values is refused before it is decoded', async () => {
  const nulls = Buffer.alloc(4_000_000, Buffer.from('0a020800', 'hex'));
  const answer = await new Wire(server, 'gRPC on --grpc-listen').sign(field(2, member('a', field(6, nulls))));
  expect([answer.code, answer.message]).toEqual([
    'invalid_argument',
    expect.stringContaining('100000 values'),
  ]);
});

test('the Connect specification', async () => {
  const wire = new Wire(server, 'Connect, binary');
  const unknown = await wire.sign(undefined, { ':path': `${SIGN}x`, 'connect-protocol-version': '1' });
  expect([unknown.status, unknown.code]).toEqual([404, 'unimplemented']);
  expect((await wire.sendCompressed(Buffer.of(), 'gzip', GET_JWKS)).code).toBe('ok');
  expect((await wire.sign(undefined, { 'content-type': 'application/connect+proto' })).status).toBe(415);
  expect((await wire.sign(undefined, { 'connect-timeout-ms': 'soon' })).status).toBe(400);
  expect((await wire.sign(undefined, { 'connect-timeout-ms': '9999999999' })).code).toBe('ok');
  expect((await wire.withhold({ 'connect-timeout-ms': '20' })).status).toBe(504);
});

describe('HTTP', () => {
  const send = (line: string, headers = 'Host: a', body = '') =>
    exchange(server.addresses.http, `${line}\r\n${headers}\r\nConnection: close\r\n\r\n${body}`);

  test.each<[string, string, number]>([
    ['GET /healthz HTTP/1.1', 'Host: localhost:99999', 200],
    [`POST ${SIGN} HTTP/1.1`, 'Host: [\r\nContent-Type: application/json', 401],
    ['GET /healthz HTTP/1.1', 'Accept: no host', 400],
    ['GET /healthz HTTP/1.1', 'Host: a\r\nConnection: Upgrade\r\nUpgrade: websocket', 200],
    ['GET /healthz HTTP/1.1', `Host: a\r\nCookie: ${'x'.repeat(20_000)}`, 431],
    ['GET /healthz HTTP/1.1', `Host: a${'\r\nA: b'.repeat(126)}`, 200],
    ['GET /healthz HTTP/1.1', `Host: a${'\r\nA: b'.repeat(127)}`, 431],
    ['GET http://keyturn.invalid/healthz HTTP/1.1', 'Host: a', 200],
    ['GET /sets/%c0%80/.well-known/jwks.json HTTP/1.1', 'Host: a', 400],
    ['GET /sets/__proto__/.well-known/jwks.json HTTP/1.1', 'Host: a', 404],
    ['GET /% HTTP/1.1', 'Host: a', 400],
    ['GET // HTTP/1.1', 'Host: a', 404],
    ['OPTIONS * HTTP/1.1', 'Host: a', 404],
    ['TRACE /healthz HTTP/1.1', 'Host: a', 405],
    ['POST /api/v1/sign HTTP/1.1', 'Host: a\r\nContent-Length: 1\r\nTransfer-Encoding: chunked', 400],
    ['POST /api/v1/sign HTTP/1.1', 'Host: a\r\nContent-Length: 100\r\nExpect: 100-continue', 401],
    ['POST /api/v1/sign HTTP/1.1', 'Host: a\r\nExpect: more', 417],
    ['POST /none HTTP/1.1', 'Host: a\r\nContent-Type: application/grpcé', 200],
    ['PRI', 'nonsense', 400],
  ])('%s, case %#', async (line, headers, status) => {
    expect(await send(line, headers)).toMatch(new RegExp(`^HTTP/1.1 ${status} `));
  });

  test('a body that is announced as too large is refused unread', async () => {
    const headers = `Host: a\r\nAuthorization: Bearer ${server.credential}\r\nContent-Length: 9999999999`;
    expect(await send('POST /api/v1/sign HTTP/1.1', headers)).toMatch(/^HTTP\/1.1 429 /);
  });

  test('CONNECT opens no tunnel', async () => {
    expect(await send(`CONNECT ${server.addresses.grpc} HTTP/1.1`)).toBe('');
    for (const name of ['REST', 'gRPC on --grpc-listen'] as const) {
      const stream = new Wire(server, name).session.request({
        ':method': 'CONNECT',
        ':authority': server.addresses.grpc,
      });
      expect([405, 415]).toContain((await answerOf(stream.end())).status);
    }
  });
});
