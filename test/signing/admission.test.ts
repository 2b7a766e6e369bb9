import { constants } from 'node:http2';
import { gzipSync } from 'node:zlib';
import { create, toBinary } from '@bufbuild/protobuf';
import { afterEach, beforeAll, expect, test } from 'vitest';
import { SignRequestSchema, SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { clientOf, newCredential } from '../api/clients.js';
import { startSlowServer } from '../api/slow-server.js';
import { ALL_WIRES, JSON_WIRES, SIGN, Wire, answerOf, exchange, field, openSocket } from '../api/wire.js';
import { refusal } from '../lifecycle/support.js';
import { startServer } from '../support/server.js';

const { signBatch } = SigningKeyService.method;

let { server, faults } = {} as Awaited<ReturnType<typeof startSlowServer>>;
beforeAll(async () => {
  ({ server, faults } = await startSlowServer(['--max-queue', '200', '--request-timeout', '2m']));
});

afterEach(() => faults.heal());

const trySign = (claims: object, credential?: string) =>
  server.rest('POST', '/api/v1/sign', { claims }, { credential });
const tokensIn = ({ results }: any) => results.filter(({ token }: any) => token).length;

test('iat may be ahead by a skewed clock, and no further', async () => {
  const now = Math.floor(Date.now() / 1000);
  const exp = now + 23 * 3600;
  expect((await trySign({ iat: now + 240, exp })).status).toBe(200);
  for (const iat of [now + 600, now + 22 * 3600])
    expect(await trySign({ iat, exp })).toMatchObject(
      refusal('invalid_argument', '"iat" is more than 5m in the future'),
    );
});

test('fixed claims count into the 64 KiB, and into what one batch may answer', async () => {
  const credential = await newCredential(server, 'padded', {
    policy: { fixed_claims: { pad: 'x'.repeat(60_000) } },
  });
  const room = 65_536 - '{"a":"","pad":""}'.length - 60_000;
  expect((await trySign({ a: 'x'.repeat(room) }, credential)).status).toBe(200);
  expect(await trySign({ a: 'x'.repeat(room + 1) }, credential)).toMatchObject(
    refusal('invalid_argument', 'fixed_claims, the claims take 65537 bytes'),
  );
  const requests = Array(1000).fill({ claims: {} });
  const answer = await server.ok('POST', '/api/v1/sign-batch', { requests }, { credential });
  expect([tokensIn(answer), answer.results.at(-1).error.code]).toEqual([210, 'resource_exhausted']);
});

test('batches that fixed claims make large go to the token one at a time, and small ones pass them', async () => {
  const { server, faults } = await startSlowServer();
  const credential = await newCredential(server, 'padded', {
    policy: { fixed_claims: { pad: 'x'.repeat(60_000) } },
  });
  const queued = async () => (await server.admin('GET', 'status')).hsm.queue_depth;
  faults.pause('C_Sign');
  const send = (size: number) =>
    server.ok('POST', '/api/v1/sign-batch', { requests: Array(size).fill({ claims: {} }) }, { credential });
  const batches = [100, 100, 100, 100].map(send);
  await expect.poll(queued).toBeGreaterThan(0);
  for (let look = 0; look < 50; look++) expect(await queued()).toBeLessThanOrEqual(64);
  const small = Array(12).fill(32);
  batches.push(...small.map(send));
  await expect.poll(queued).toBeGreaterThan(12 * 32);
  faults.heal();
  expect((await Promise.all(batches)).map(tokensIn)).toEqual([100, 100, 100, 100, ...small]);
});

test.each(ALL_WIRES)('%s: claims with too many values are refused by their count', async (name) => {
  const wire = new Wire(server, name);
  const many = (length: number) => Object.fromEntries(Array.from({ length }, (_, n) => [n.toString(36), 0]));
  const text = JSON.stringify(many(name === 'REST' ? 370_000 : 40_000));
  const direct = wire.json
    ? `{"claims":${text}}`
    : toBinary(SignRequestSchema, create(SignRequestSchema, { claims: many(40_000) }));
  for (const body of [direct, wire.request(JSON.stringify(many(40_000)))])
    expect((await wire.sign(body)).message).toMatch(/^the claims .*over the limit of 65536/);
});

test.each(JSON_WIRES)('%s: a batch fails whole for bad JSON, and by entry for large claims', async (name) => {
  const wire = new Wire(server, name);
  const headers = { ':path': name === 'REST' ? '/api/v1/sign-batch' : `${SIGN}Batch` };
  const send = (claims: string) =>
    wire.send(wire.frame(`{"requests":[{"claims":{}},{"claims":${claims}}]}`), headers);
  expect((await send('{"a":1,"a":2}')).message).toContain('"a" twice');
  expect((await send('{"a":tru}')).message).toContain('not valid JSON');
  const { results } = JSON.parse((await send(`{"a":[${Array(40_000).fill(0)}]}`)).body.toString());
  expect(results.map(({ error }: any) => error?.code)).toEqual([undefined, 'invalid_argument']);
});

test('a binary batch fails only the entry that is too large', async () => {
  const requests = [{ claims: { a: Array(33_000).fill(0) } }, { claims: {} }];
  const { body } = await clientOf(server, 'grpc-js on --grpc-listen')(signBatch, { requests });
  expect(body.results.map(({ error }: any) => error?.code)).toEqual(['invalid_argument', undefined]);
});

test('a body of countless numbers, names or fields is refused by their count, whether or not it is sound', async () => {
  for (const body of [`{"ttl":${'1.0 '.repeat(200_000)}`, `[${'"\\n":'.repeat(200_000)}`])
    expect((await new Wire(server, 'REST').sign(body)).message).toContain('more than 100000 values');
  const [wire, fields] = [
    new Wire(server, 'gRPC on --grpc-listen'),
    Buffer.alloc(40_000, Buffer.of(15 << 3, 0)),
  ];
  expect((await wire.sign(fields)).message).toContain('too many unknown fields');
  expect(
    (await wire.sign(Buffer.concat([wire.request(), Buffer.of(0x7b), fields, Buffer.of(0x7c)]))).code,
  ).toBe('invalid_argument');
});

test("calls that end early give their client's account back", async () => {
  const credential = await newCredential(server, 'hasty');
  const authorization = `Bearer ${credential}`;
  const wire = new Wire(server, 'Connect, JSON', { maxSessionMemory: 100 });
  const heavy = JSON.stringify({ requests: Array(60).fill({ claims: { a: Array(20_000).fill({}) } }) });
  const compressed = gzipSync(heavy);
  for (const timeout of ['5', '50', '150', '400'])
    await wire.sendCompressed(compressed, 'gzip', {
      ':path': `${SIGN}Batch`,
      authorization,
      'connect-timeout-ms': timeout,
    });

  faults.pause('C_Sign');
  const head = (length: number) =>
    `POST /api/v1/sign HTTP/1.1\r\nHost: a\r\nAuthorization: ${authorization}\r\nContent-Length: ${length}\r\n\r\n`;
  const sockets = Array.from({ length: 12 }, () => openSocket(server.addresses.http));
  for (const socket of sockets)
    socket.write(`${head(13)}{"claims":{}}${head(4_000_000)}${' '.repeat(30_000)}`);
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  for (const socket of sockets) socket.resetAndDestroy();
  faults.heal();
  const padded = `{"claims":{}}${' '.repeat(4_000_000)}`;
  expect((await server.rest('POST', '/api/v1/sign', padded, { credential })).status).toBe(200);
});

test('a pipelined request is not begun, and so not signed, before the one ahead of it is answered', async () => {
  const credential = await newCredential(server, 'pipelining', { scopes: ['sign', 'admin'] });
  const post = (path: string, body: string, last = '') =>
    `POST /api/v1/${path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${credential}\r\n${last}Content-Length: ${body.length}\r\n\r\n${body}`;
  faults.pause('C_GenerateKeyPair');
  const requests =
    post('admin/signing-keys', '{"algorithm":"ES256"}') +
    post('sign', '{"claims":{}}', 'Connection: close\r\n');
  const answers = exchange(server.addresses.http, requests);
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  await server.sign();
  await server.admin('PATCH', 'clients/pipelining', { scopes: ['admin'] });
  faults.heal();
  expect((await answers).match(/HTTP\/1.1 \d+/g)).toEqual(['HTTP/1.1 201', 'HTTP/1.1 403']);
});

test('more batches than the queue holds wait for their turn', async () => {
  const call = clientOf(server, 'grpc-js on --grpc-listen');
  const batches = Array.from({ length: 100 }, () =>
    call(signBatch, { requests: Array(64).fill({ claims: {} }) }),
  );
  expect((await Promise.all(batches)).map(({ body }) => tokensIn(body))).toEqual(Array(100).fill(64));
});

test.each(['gRPC on --grpc-listen', 'Connect, binary'] as const)(
  "%s: large requests past a client's account wait, and hold up neither its small ones nor another client",
  async (name) => {
    const [wire, other] = [
      new Wire(server, name, { maxSessionMemory: 100 }),
      await newCredential(server, `beside ${name}`),
    ];
    const large = wire.frame(Buffer.concat([wire.request(), field(15, Buffer.alloc(3_000_000))]));
    faults.pause('C_Sign');
    const streams = Array.from({ length: 20 }, () => wire.open().end(large));
    const answers = streams.map(answerOf);
    await expect
      .poll(() => streams.filter(({ writableFinished }) => writableFinished).length)
      .toBeGreaterThan(8);
    expect((await trySign({ exp: 1 })).status).toBe(400);
    const padded = Buffer.concat([wire.request('{"exp":1}'), field(15, Buffer.alloc(3_000_000))]);
    expect((await wire.sign(padded, { authorization: `Bearer ${other}` })).code).toBe('invalid_argument');
    // The rest of the bodies has not been read.
    const unread = streams.filter(({ writableFinished }) => !writableFinished);
    expect(unread.length).toBeGreaterThan(5);

    unread[0]!.close(constants.NGHTTP2_CANCEL);
    faults.heal();
    expect((await Promise.all(answers)).filter(({ code }) => code === 'ok')).toHaveLength(19);
  },
);

test.each(['gRPC on --grpc-listen', 'gRPC on --listen'] as const)(
  '%s: many cancelled calls fail no other call on their connection',
  async (name) => {
    const wire = new Wire(server, name);
    const goaways: number[] = [];
    wire.session.on('goaway', (code) => goaways.push(code));
    faults.pause('C_Sign');
    const patient = wire.sign();
    for (let round = 0; round < 12 && goaways.length === 0; round++) {
      const streams = Array.from({ length: 100 }, () => wire.open().end(wire.frame()));
      // Each answer on the same connection shows that all before it has been read.
      await wire.sign(undefined, { authorization: undefined });
      for (const stream of streams) stream.close(constants.NGHTTP2_CANCEL);
      await new Promise((resolve) => wire.session.ping(resolve));
    }
    faults.heal();
    expect([(await patient).code, goaways[0]]).toEqual(['ok', constants.NGHTTP2_NO_ERROR]);
  },
);

test('batches that are tiny gzipped and huge parsed are all signed in a small heap', async () => {
  const small = await startServer({ nodeArgs: ['--max-old-space-size=200'] });
  await small.activeKey();
  const requests = Array(64).fill({ claims: { a: Array(21_000).fill({}) } });
  const [body, headers] = [gzipSync(JSON.stringify({ requests })), { 'content-encoding': 'gzip' }];
  const batches = Array.from({ length: 4 }, () => small.ok('POST', '/api/v1/sign-batch', body, { headers }));
  expect((await Promise.all(batches)).map(tokensIn)).toEqual([64, 64, 64, 64]);
});
