import { once } from 'node:events';
import { constants } from 'node:http2';
import { deflateSync, gzipSync } from 'node:zlib';
import { Client, Metadata, compressionAlgorithms, credentials, status } from '@grpc/grpc-js';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { onCleanup } from '../support/cleanup.js';
import { startServer, type TestServer } from '../support/server.js';
import { newCredential } from './clients.js';
import { startSlowServer } from './slow-server.js';
import { SIGN, Wire, answerOf, envelope, field } from './wire.js';

// One suite for both ports, with real gRPC clients. Raw frames show only what those hide.

const CLAIMS = field(3, '{}');
const CHECK = '/grpc.health.v1.Health/Check';
const WATCH = '/grpc.health.v1.Health/Watch';
const REFLECT = '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo';
const STANDARD = [CHECK, WATCH, REFLECT, REFLECT.replace('v1', 'v1alpha')];
const same = (bytes: Buffer) => bytes;

let { server, faults } = {} as Awaited<ReturnType<typeof startSlowServer>>;
let impatient: TestServer;
beforeAll(async () => {
  ({ server, faults } = await startSlowServer());
  impatient = await startServer({ args: ['--idle-timeout', '1s', '--request-timeout', '1s'] });
  await impatient.activeKey();
});
afterEach(() => faults.heal());

describe.each([
  ['grpc', 'gRPC on --grpc-listen'],
  ['http', 'gRPC on --listen'],
] as const)('on the %s listener', (listener, wireName) => {
  function connect(options: object = {}, to = server) {
    const client = new Client(to.addresses[listener], credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      'grpc.use_local_subchannel_pool': 1,
      ...options,
    });
    onCleanup(() => client.close());
    return client;
  }

  /** Resolves with the status, and the headers that came apart from it. */
  function call(
    client: Client,
    { path = SIGN, request = CLAIMS, credential = server.credential, id = 'id', deadline = Infinity } = {},
  ) {
    const metadata = new Metadata();
    metadata.set('authorization', `Bearer ${credential}`);
    metadata.set('x-request-id', id);
    let headers: object | undefined;
    return new Promise<{ code: status; details: string; headers?: object; trailers: object }>((resolve) => {
      client
        .makeUnaryRequest(path, same, same, request, metadata, { deadline }, () => undefined)
        .on('metadata', (given) => (headers = given.getMap()))
        .on('status', ({ code, details, metadata }) =>
          resolve({ code, details, headers, trailers: metadata.getMap() }),
        );
    });
  }

  const limited = (name: string) =>
    newCredential(server, `${name}-${listener}`, { policy: { rate_limit: 0.5 } });

  test('a success has headers, also when the request is compressed', async () => {
    for (const compression of ['identity', 'gzip', 'deflate'] as const) {
      const client = connect({ 'grpc.default_compression_algorithm': compressionAlgorithms[compression] });
      expect(await call(client)).toMatchObject({ code: status.OK, headers: { 'x-request-id': 'id' } });
    }
  });

  test.each<[string, object, status]>([
    ['a wrong credential', { credential: 'kt_wrong' }, status.UNAUTHENTICATED],
    ['bytes that are no message', { request: Buffer.of(0xff) }, status.INVALID_ARGUMENT],
    ['claims that break a rule', { request: field(3, '{"exp":1}') }, status.INVALID_ARGUMENT],
    ['an unknown key set', { request: Buffer.concat([field(1, 'none'), CLAIMS]) }, status.NOT_FOUND],
    ['a request that is too large', { request: Buffer.alloc(5 << 20) }, status.RESOURCE_EXHAUSTED],
  ])('%s is refused Trailers-Only, with the request id and no pushback', async (_, options, code) => {
    const answer = await call(connect(), options);
    expect(answer).toMatchObject({ code, headers: undefined, trailers: { 'x-request-id': 'id' } });
    expect(answer.trailers).not.toHaveProperty('grpc-retry-pushback-ms');
  });

  test('a message arrives as it was written', async () => {
    const { details } = await call(connect(), { request: Buffer.concat([field(1, '100%, é;+'), CLAIMS]) });
    expect(details).toContain('"100%, é;+"');
  });

  test('where REST has retry-after, gRPC has a pushback', async () => {
    const [client, credential] = [connect(), await limited('pushed')];
    await call(client, { credential });
    const refused = await call(client, { credential });
    const batch = await call(client, { credential, path: `${SIGN}Batch`, request: field(1, CLAIMS) });
    expect([refused.code, batch.code]).toEqual([status.RESOURCE_EXHAUSTED, status.OK]);
    for (const given of [refused.trailers, batch.headers] as any[])
      expect(given['grpc-retry-pushback-ms']).toBe(`${given['retry-after']}000`);
  });

  test('a retry policy repeats a refused call, after the pushback', async () => {
    // Its own pauses are so short that both tries would be refused.
    const retryPolicy = {
      maxAttempts: 2,
      initialBackoff: '0.001s',
      maxBackoff: '0.001s',
      backoffMultiplier: 1,
      retryableStatusCodes: ['RESOURCE_EXHAUSTED'],
    };
    const methodConfig = [{ name: [{ service: 'keyturn.v1.SigningKeyService' }], retryPolicy }];
    const client = connect({ 'grpc.service_config': JSON.stringify({ methodConfig }) });
    const [credential, id] = [await limited('retrying'), `retried-${listener}`];
    await call(client, { credential });
    expect((await call(client, { credential, id })).code).toBe(status.OK);
    const events = () => server.logs.filter((line) => line.request_id === id).map(({ event }) => event);
    await expect.poll(events).toEqual(['jwt.refused', 'jwt.signed']);
  });

  test('a call whose deadline passes at the token is never logged as signed', async () => {
    const id = `late-${listener}`;
    faults.pause('C_Sign');
    const answer = await call(connect(), { id, deadline: Date.now() + 1000 });
    expect(answer.code).toBe(status.DEADLINE_EXCEEDED);
    await server.jwks();
    faults.heal();
    const events = () => server.logs.filter((line) => line.request_id === id).map(({ event }) => event);
    await expect.poll(events).toEqual(['jwt.refused']);
  });

  test('a body that never comes whole gets deadline_exceeded', async () => {
    const stream = new Wire(impatient, wireName).open();
    stream.write(Buffer.of(0));
    expect(await answerOf(stream)).toMatchObject({ code: 'deadline_exceeded', trailersOnly: true });
  });

  test('health takes both compressions, and only so much', async () => {
    const wire = new Wire(server, wireName);
    const codeOf = async (body: Buffer, encoding = 'identity', path = CHECK) =>
      (await wire.send(body, { ':path': path, 'grpc-encoding': encoding })).code;
    const half = envelope(gzipSync(field(15, Buffer.alloc(9000))), 1);
    expect([await codeOf(half, 'gzip'), await codeOf(envelope(deflateSync(''), 1), 'deflate')]).toEqual([
      'ok',
      'ok',
    ]);
    expect(await codeOf(Buffer.concat([half, half]), 'gzip')).toBe('resource_exhausted');
    expect(await codeOf(envelope(Buffer.alloc(20_000)))).toBe('resource_exhausted');
    expect(await codeOf(envelope(Buffer.of(), 0, 9))).toBe('invalid_argument');
  });

  test.each(STANDARD)('%s calls a malformed message invalid', async (path) => {
    for (const request of [Buffer.of(0xff), field(1, Buffer.of(0xff)), Buffer.of(0x0a, 9)])
      expect(await call(connect(), { path, request })).toMatchObject({
        code: status.INVALID_ARGUMENT,
        headers: undefined,
      });
  });

  test.each(STANDARD)('%s calls no broken frame internal', async (path) => {
    const wire = new Wire(server, wireName);
    const gzip = { 'grpc-encoding': 'gzip' };
    const cases: [Buffer, object?][] = [
      [Buffer.of(0, 0)],
      [envelope(Buffer.of(), 0, 9)],
      [envelope(Buffer.of(), 1)],
      [envelope(Buffer.of(), 0x80)],
      [envelope(Buffer.of(1), 1), gzip],
      [envelope(gzipSync(Buffer.of(0xff)), 1), gzip],
      [envelope(gzipSync(Buffer.alloc(1 << 20)), 1), gzip],
    ];
    for (const [body, headers] of cases) {
      const { code, trailersOnly } = await wire.send(body, { ':path': path, ...headers });
      expect([code, trailersOnly]).toEqual([expect.stringMatching(/^(invalid_a|unimpl|resource_)/), true]);
    }
  });

  test('an idle connection gets a GOAWAY, and its watch no status before that', async () => {
    const wire = new Wire(impatient, wireName);
    const watch = wire.open({ ':path': WATCH }).end(envelope(Buffer.of()));
    let trailers;
    watch.on('trailers', (given) => (trailers = given)).resume();
    const [code] = await once(wire.session, 'goaway');
    expect([code, trailers, watch.closed]).toEqual([constants.NGHTTP2_NO_ERROR, undefined, false]);
  });

  test('a watch lasts for as long as its connection is in use', async () => {
    const client = connect({}, impatient);
    const watch = client.makeServerStreamRequest(WATCH, same, same, Buffer.of());
    const ends: unknown[] = [];
    await once(
      watch.on('error', (error) => ends.push(error)),
      'data',
    );
    // The time-outs themselves are what must pass.
    for (const until = Date.now() + 3500; Date.now() < until;)
      expect((await call(client, { credential: impatient.credential })).code).toBe(status.OK);
    expect(ends).toEqual([]);
    watch.cancel();
  });
});

test('a malformed health check is invalid in Connect and gRPC-Web too', async () => {
  for (const name of ['Connect, binary', 'Connect, JSON', 'gRPC-Web'] as const)
    expect((await new Wire(server, name).sign(Buffer.of(0xff), { ':path': CHECK })).code).toBe(
      'invalid_argument',
    );
});
