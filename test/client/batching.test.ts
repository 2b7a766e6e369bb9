import { once } from 'node:events';
import { createServer, constants, type ServerHttp2Stream } from 'node:http2';
import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { KeyturnClient, type ClientOptions } from '../../src/client/index.js';
import { startWithFaults } from '../api/slow-server.js';
import { onCleanup } from '../support/cleanup.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';

let server: TestServer;
let faults: FaultModule;
let client: KeyturnClient;
beforeAll(async () => {
  ({ server, faults } = await startWithFaults(['--max-queue', '1100', '--hsm-timeout', '60s']));
  await server.activeKey();
  client = connect();
});

function connect(options: ClientOptions = {}) {
  const { addresses, credential } = server;
  const made = new KeyturnClient({ address: addresses.grpc, credential, timeoutMs: 100_000, ...options });
  onCleanup(() => made.close());
  return made;
}

const times = <Item>(length: number, make: (index: number) => Item) =>
  Array.from({ length }, (_, index) => make(index));
/** The JWT's subject, or the error's code. */
const outcomeOf = (call: Promise<{ token: string }>) =>
  call.then(
    ({ token }) => decodeJwt(token).sub,
    ({ code }) => code,
  );

test('calls of one moment share requests, and each gets its own JWT', async () => {
  const subjects = times(64, (index) => `together-${index}`);
  const signed = await Promise.all(subjects.map((sub, index) => client.sign({ sub }, { ttl: index + 100 })));
  const claims = await Promise.all(signed.map(async ({ token }) => (await server.verify(token)).payload));
  expect(claims.map(({ sub, iat, exp }) => [sub, exp! - iat!])).toEqual(
    subjects.map((sub, index) => [sub, index + 100]),
  );
  const lines = () => server.events('jwt.signed').filter(({ sub }) => subjects.includes(sub));
  await expect.poll(lines).toHaveLength(64);
  expect(new Set(lines().map((line) => line.request_id)).size).toBe(2);
});

test('each call keeps its own error, whatever its size', async () => {
  const calls = [
    client.sign({ sub: 'a' }),
    client.sign({ exp: 1 }),
    client.sign({ sub: 'b' }, { typ: '\n' }),
    client.sign({ text: 'x'.repeat(5_000_000) }),
    client.sign({}, { keySet: 'absent' }),
    // Together they are past the limit on a request.
    ...times(80, () => client.sign({ sub: 'large', text: '€'.repeat(20_000) })),
  ];
  expect(await Promise.all(calls.map(outcomeOf))).toEqual([
    ...['a', 'invalid_argument', 'invalid_argument', 'resource_exhausted', 'not_found'],
    ...times(80, () => 'large'),
  ]);
});

test('each call keeps its own deadline and signal', async () => {
  faults.pause('C_Sign');
  const [early, late] = [new AbortController(), new AbortController()];
  const [unsent, aborted, hurried, patient] = [
    client.sign({ sub: 'never sent' }, { signal: early.signal }),
    client.sign({}, { signal: late.signal }),
    client.sign({}, { timeoutMs: 100 }),
    client.sign({ sub: 'patient' }),
  ].map(outcomeOf);
  early.abort();
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  late.abort();
  expect(await Promise.all([unsent, aborted, hurried])).toEqual([
    'canceled',
    'canceled',
    'deadline_exceeded',
  ]);
  faults.resume('C_Sign');
  expect(await patient).toBe('patient');
  const logged = () => server.events('jwt.signed').map(({ sub }) => sub);
  await expect.poll(logged).toContain('patient');
  expect(logged()).not.toContain('never sent');
});

test('a batch that every caller has left is cancelled', async () => {
  faults.pause('C_Sign');
  const controller = new AbortController();
  const calls = times(5, () => outcomeOf(client.sign({ sub: 'left' }, { signal: controller.signal })));
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  controller.abort();
  await Promise.all(calls);
  // Its answer shows that the cancellation has arrived.
  await outcomeOf(client.sign({}, { keySet: 'absent' }));
  faults.resume('C_Sign');
  await expect.poll(() => server.events('jwt.refused').map(({ code }) => code)).toContain('canceled');
});

test('a rate limit refuses only the calls that are past it', async () => {
  const policy = { rate_limit: 0.01 };
  const { token } = await server.admin('POST', 'clients', { name: 'slow', scopes: ['sign'], policy });
  const slow = connect({ credential: token });
  const [first, ...others] = await Promise.allSettled(times(10, () => slow.sign({})));
  expect(first.status).toBe('fulfilled');
  const reason = {
    code: 'resource_exhausted',
    retryAfter: expect.any(Number),
    requestId: expect.any(String),
  };
  expect(others).toMatchObject(times(9, () => ({ reason })));
});

test("a burst that is larger than the server's queue waits in the client", async () => {
  const outcomes = await Promise.all(times(2500, () => outcomeOf(client.sign({ sub: 'burst' }))));
  expect(new Set(outcomes)).toEqual(new Set(['burst']));
});

/** A peer that fails every request in one way. Returns its client, and the methods that were called. */
async function failingPeer(fail: (stream: ServerHttp2Stream) => void) {
  const methods: string[] = [];
  const peer = createServer().on('stream', (stream, headers) => {
    methods.push(headers[':path']!.split('/')[2]);
    fail(stream.on('error', () => undefined));
  });
  await once(peer.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => peer.close());
  return { methods, client: connect({ address: `127.0.0.1:${(peer.address() as any).port}` }) };
}

test('a lone call goes as Sign, and so do those of a batch that is refused as a whole', async () => {
  const { client, methods } = await failingPeer((stream) =>
    stream.respond({ ':status': 404 }, { endStream: true }),
  );
  expect(await outcomeOf(client.sign({}))).toBe('unimplemented');
  await Promise.allSettled([client.sign({}), client.sign({})]);
  expect(methods).toEqual(['Sign', 'SignBatch', 'Sign', 'Sign']);
});

test.each(['INTERNAL_ERROR', 'PROTOCOL_ERROR', 'ENHANCE_YOUR_CALM'] as const)(
  'a call is retried after a GOAWAY with %s',
  async (name) => {
    const { client, methods } = await failingPeer(({ session }) =>
      session!.goaway(constants[`NGHTTP2_${name}`]),
    );
    const call = outcomeOf(client.sign({}));
    await expect.poll(() => methods.length).toBeGreaterThan(1);
    client.close();
    expect(await call).toBe('canceled');
  },
);
