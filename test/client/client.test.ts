import { getEventListeners } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { decodeJwt } from 'jose';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { KeyturnClient, KeyturnError, type ClientOptions } from '../../src/client/index.js';
import { startWithFaults } from '../api/slow-server.js';
import { onCleanup, saved, tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';

const address = `unix:${tempDir()}/grpc`;

let server: TestServer;
let faults: FaultModule;
let client: KeyturnClient;
beforeAll(async () => {
  ({ server, faults } = await startWithFaults(['--grpc-listen', address]));
  await server.activeKey();
  client = connect();
});

function connect(options: ClientOptions = {}) {
  const made = new KeyturnClient({
    address,
    credential: `${server.credential}\r\n`,
    timeoutMs: 60_000,
    ...options,
  });
  onCleanup(() => made.close());
  return made;
}

const failureOf = (call: Promise<unknown>) =>
  call.then(
    () => expect.unreachable(),
    (error) => error,
  );
const refusals = () => server.events('jwt.refused').filter(({ code }) => code === 'unavailable').length;

test('sign returns a JWT that verifies, with its kid and expiry', async () => {
  await server.admin('POST', 'key-sets', { name: 'other' });
  const { kid } = await server.activeKey({ key_set: 'other' });
  const signed = await client.sign({ sub: 'a' }, { keySet: 'other', ttl: 60, typ: 'at+jwt' });
  const { payload, protectedHeader } = await server.verify(signed.token, 'other');
  expect(signed).toMatchObject({ kid, expiresAt: new Date((payload.iat! + 60) * 1000) });
  expect([payload.sub, protectedHeader.typ]).toEqual(['a', 'at+jwt']);
});

test('any value comes out as it went in, or is refused', async () => {
  const anything = fc.anything({
    withBigInt: true,
    withDate: true,
    withMap: true,
    withBoxedValues: true,
    withSparseArray: true,
    withTypedArray: true,
    withUnicodeString: true,
  });
  const values = fc.sample(fc.oneof(anything, fc.jsonValue()), { seed: 6, numRuns: 400 });
  const results = await client.signBatch(values.map((value) => ({ claims: { value } })));
  results.forEach(({ token, error }, index) => {
    if (error) expect(error.code).toBe('invalid_argument');
    else expect(decodeJwt(token).value).toEqual(values[index]);
  });
  expect(results.filter(({ token }) => token).length).toBeGreaterThan(100);
});

test('a member that is undefined is left out, at any depth', async () => {
  const { token } = await client.sign({ nbf: undefined, exp: undefined, act: { sub: undefined } });
  expect(Object.keys(decodeJwt(token))).toEqual(['act', 'iat', 'exp', 'jti']);
  expect(decodeJwt(token).act).toStrictEqual({});
});

const loop: any = {};
loop.loop = loop;
test.each([
  [{ aud: ['a', undefined] }, {}, 'undefined at "1"'],
  [{ a: [{ when: new Date() }] }, {}, 'such as Date or Map at "when"'],
  [{ n: NaN }, {}, 'NaN at "n"'],
  [{ n: 2 ** 60 }, {}, 'claim "n" holds a number'],
  [{ toJSON: () => ({ sub: 'root' }) }, {}, 'toJSON'],
  [loop, {}, 'they hold themselves'],
  ['{}', {}, 'a plain object'],
  [{}, { key_set: 'other' }, '"key_set" is unknown'],
  [{}, { claims: { sub: 'b' } }, 'the first argument'],
  [{}, { ttl: '15m' }, 'whole number of seconds'],
  [{}, { ttl: 0 }, 'whole number of seconds'],
  [{}, { timeoutMs: NaN }, 'timeoutMs'],
])('%o with %o is refused', async (claims, options, message) => {
  const error = await failureOf(client.sign(claims, options as object));
  expect(error).toBeInstanceOf(KeyturnError);
  expect(error).toMatchObject({ code: 'invalid_argument', message: expect.stringContaining(message) });
});

test('a batch has a result for each entry, in order', async () => {
  const entries = [
    { claims: { n: 1n } },
    { claims: { sub: 'a' } },
    { claims: {}, keySet: 'absent' },
    { claims: { sub: 'b' } },
  ];
  const results = await client.signBatch(entries);
  expect(results.map(({ token, error }) => error?.code ?? decodeJwt(token!).sub)).toEqual([
    'invalid_argument',
    'a',
    'not_found',
    'b',
  ]);
  expect(await client.signBatch([])).toEqual([]);
  await expect(client.signBatch(Array(1001).fill({ claims: {} }))).rejects.toThrow('split it');
});

test('a refusal has its code, retryAfter and request id, and is not retried', async () => {
  const { token } = await server.admin('POST', 'clients', {
    name: 'slow',
    scopes: ['sign'],
    policy: { rate_limit: 0.01 },
  });
  const slow = connect({ credential: token });
  await slow.sign({});
  const error = await failureOf(slow.sign({}));
  expect(error).toMatchObject({ code: 'resource_exhausted', retryAfter: expect.any(Number) });
  const logged = () => server.events('jwt.refused').filter((line) => line.client === 'slow');
  await expect.poll(logged).toMatchObject([{ request_id: error.requestId }]);
  expect((await failureOf(connect({ credential: 'kt_wrong' }).signBatch([{ claims: {} }]))).code).toBe(
    'unauthenticated',
  );
});

test('bad options are refused at once, and the credential is never shown', async () => {
  // Not a loopback address, though it reaches the same server.
  const exposed = server.addresses.http.replace('127.0.0.1', '0.0.0.0');
  expect(() => connect({ address: exposed })).toThrow('in clear text');
  await connect({ address: exposed, allowPlaintext: true }).sign({});
  expect(() => connect({ address: server.url })).toThrow('HOST:PORT');
  expect(() => connect({ tls: { ca: 'ca.pem' } })).toThrow('not its path');
  expect(() => connect({ credential: 'kt_a\nb' })).toThrow(
    /^credential must be a string that holds the credential and nothing else$/,
  );
  expect(inspect(client, { depth: 20, showHidden: true })).not.toContain(server.credential);
});

test('arguments of the wrong kind are refused, not ignored', async () => {
  const untyped = client as any;
  for (const call of [
    () => untyped.sign({}, 300),
    () => untyped.sign({}, { signal: new AbortController() }),
    () => untyped.signBatch(new Set([{ claims: {} }])),
  ])
    await expect(call()).rejects.toMatchObject({ code: 'invalid_argument' });
  expect(await untyped.signBatch([{ claims: {} }, null])).toMatchObject([
    { token: expect.any(String) },
    { error: { code: 'invalid_argument' } },
  ]);
});

test('a deadline, an abort and close each end a call', async () => {
  faults.pause('C_Sign');
  const controller = new AbortController();
  const aborted = failureOf(client.sign({}, { signal: controller.signal }));
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  controller.abort();
  const late = await failureOf(client.sign({}, { timeoutMs: 100 }));
  faults.resume('C_Sign');
  expect([(await aborted).code, late.code]).toEqual(['canceled', 'deadline_exceeded']);

  const nowhere = connect({ address: `${address}-absent` });
  const retrying = failureOf(nowhere.sign({}));
  expect(await failureOf(nowhere.sign({}, { timeoutMs: 2000 }))).toMatchObject({
    code: 'unavailable',
    message: expect.stringContaining(`${address}-absent`),
  });
  nowhere.close();
  expect((await retrying).code).toBe('canceled');
});

test('close lets a call on the wire finish', async () => {
  faults.pause('C_Sign');
  const closing = connect();
  const call = closing.sign({ sub: 'last' });
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  closing.close();
  faults.resume('C_Sign');
  expect(decodeJwt((await call).token).sub).toBe('last');
  expect((await failureOf(closing.sign({}))).code).toBe('canceled');
});

test.each(['new', 'connected'])(
  'close in the same tick as calls of a %s client lets them finish',
  async (age) => {
    const closing = connect();
    if (age === 'connected') await closing.sign({});
    const calls = Promise.all([
      closing.sign({}),
      closing.sign({}),
      closing.signBatch([{ claims: {} }]),
      closing.sign({}, { keySet: 'other' }),
      closing.getJwks(),
    ]);
    closing.close();
    expect((await failureOf(closing.sign({}))).code).toBe('canceled');
    const [first, second, [entry], other, { keys }] = await calls;
    for (const { token } of [first, second, entry]) await server.verify(token!);
    await server.verify(other.token, 'other');
    expect(keys[0].kid).toBe(first.kid);
  },
);

test('calls that share a signal have one listener on it, and it ends them all', async () => {
  const warnings: Error[] = [];
  const note = (warning: Error) => warnings.push(warning);
  process.on('warning', note);
  onTestFinished(() => void process.off('warning', note));
  const controller = new AbortController();
  const { signal } = controller;
  const listeners = () => getEventListeners(signal, 'abort').length;
  const many = (of: KeyturnClient) =>
    Array.from({ length: 20 }, () => [
      of.sign({}, { signal }),
      of.signBatch([{ claims: {} }], { signal }),
    ]).flat();

  await Promise.all(many(client));
  expect(listeners()).toBe(0);

  // These pause between their attempts.
  const nowhere = connect({ address: `${address}-absent` });
  faults.pause('C_Sign');
  const failures = Promise.all([...many(client), ...many(nowhere)].map(failureOf));
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  await failureOf(nowhere.sign({}, { timeoutMs: 200 }));
  expect(listeners()).toBe(1);
  controller.abort();
  expect(new Set((await failures).map(({ code }) => code))).toEqual(new Set(['canceled']));
  faults.resume('C_Sign');
  expect([listeners(), warnings]).toEqual([0, []]);
});

test('calls wait out a token that is away, and a batch keeps its other results', async () => {
  faults.remove();
  const entries = [{ claims: { sub: 'a' } }, { claims: {}, keySet: 'absent' }];
  const calls = Promise.all([client.sign({}), client.signBatch(entries)]);
  await expect.poll(refusals).toBeGreaterThan(3);
  const hurried = await client.signBatch(entries, { timeoutMs: 3000 });
  expect(hurried.map(({ error }) => error?.code)).toEqual(['unavailable', 'not_found']);
  faults.restore();
  const [single, [first, second]] = await calls;
  await server.verify(single.token);
  expect([(await server.verify(first.token!)).payload.sub, second.error?.code]).toEqual(['a', 'not_found']);
});

test('calls outlast the GOAWAY that follows thousands of cancelled ones', async () => {
  faults.pause('C_Sign');
  const open = Promise.all([client.sign({}), client.sign({}), client.signBatch([{ claims: {} }])]);
  for (let round = 0; round < 8; round++) {
    const controllers = Array.from({ length: 400 }, () => new AbortController());
    const calls = controllers.map(({ signal }) => client.signBatch([{ claims: {} }], { signal }));
    // Its answer shows that the calls before it have arrived.
    expect((await failureOf(client.sign({}, { keySet: 'absent' }))).code).toBe('not_found');
    for (const controller of controllers) controller.abort();
    await Promise.allSettled(calls);
  }
  faults.resume('C_Sign');
  for (const { token } of (await open).flat()) await server.verify(token!);
});

test('credentialFile is read as people save it, and again when it changes', async () => {
  const create = async (name: string) =>
    (await server.admin('POST', 'clients', { name, scopes: ['sign'] })).token;
  const [first, second] = [await create('first'), await create('second')];
  const credentialFile = saved(Buffer.from(`\ufeff${first}\r\n`, 'utf16le'));
  const following = connect({ credential: undefined, credentialFile });
  const signer = async () => {
    const { jti } = decodeJwt((await following.sign({})).token);
    return vi.waitUntil(() => server.events('jwt.signed').find((line) => line.jti === jti)?.client, 30_000);
  };
  expect(await signer()).toBe('first');
  writeFileSync(credentialFile, `${second}\n`);
  expect(await signer()).toBe('second');
  writeFileSync(credentialFile, '');
  expect(await signer()).toBe('second');
  rmSync(credentialFile);
  expect(await signer()).toBe('second');

  writeFileSync(credentialFile, first.slice(0, 20));
  expect((await failureOf(following.sign({}))).code).toBe('unauthenticated');
  const sentWithHalf = following.signBatch([{ claims: {} }]);
  writeFileSync(credentialFile, first);
  expect(await sentWithHalf).toMatchObject([{ token: expect.any(String) }]);

  const refusalOf = (options: ClientOptions) => expect(() => connect({ credential: undefined, ...options }));
  refusalOf({ credentialFile: first }).toThrow(/^credentialFile cannot be read: ENOENT$/);
  refusalOf({ credentialFile: saved('a\nb') }).toThrow('the credential and nothing else');
  refusalOf({ credentialFile, credential: first }).toThrow('not both');
  refusalOf({ credentialFile, address: 'keyturn.invalid:8481' }).toThrow('in clear text');
});

test('a call survives a server that is killed under it', async () => {
  faults.pause('C_Sign');
  const call = client.sign({ sub: 'patient' });
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  await server.stop('SIGKILL');
  faults.resume('C_Sign');
  server = await server.restart();
  expect((await server.verify((await call).token)).payload.sub).toBe('patient');
});

test('keyturn/client exports two names, needs no addon, and lets its process end', async () => {
  const script = `
    import * as exported from 'keyturn/client';
    const client = new exported.KeyturnClient({ address: process.env.ADDRESS, credential: process.env.CREDENTIAL });
    console.log(Object.keys(exported).join(), (await client.sign({})).token);
    console.log(process.report.getReport().sharedObjects.filter((path) => path.endsWith('.node')).length);`;
  const outcome = await run(process.execPath, ['--no-addons', '--input-type=module', '-e', script], {
    cwd: fileURLToPath(new URL('../..', import.meta.url)),
    env: { ADDRESS: address, CREDENTIAL: server.credential },
  });
  expect(outcome).toEqual({
    code: 0,
    stdout: expect.stringMatching(/^KeyturnClient,KeyturnError eyJ\S+\n0\n$/),
    stderr: '',
  });
});
