import { readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { RateLimit } from '../../src/core/callers/rate-limit.js';
import { ClientService } from '../../src/gen/keyturn/v1/client_pb.js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { grpcClient } from '../support/grpc.js';
import { startServer, type TestServer } from '../support/server.js';
import { ADMIN, TestSet, refusal, secondsBetween } from './support.js';

const CLIENTS = `${ADMIN}/clients`;
const inSeconds = (seconds: number) => new Date(Date.now() + seconds * 1000).toISOString();

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
  await server.activeKey();
});

const create = (name: string, more: object = {}) =>
  server.admin('POST', 'clients', { name, scopes: ['sign'], ...more });
const sign = ({ token }: any, request: object = {}) =>
  server.rest('POST', '/api/v1/sign', { claims: {}, ...request }, { credential: token });

test('a credential is shown once, and is not in the database', async () => {
  const { token, ...client } = await create('a/b c');
  expect((await sign({ token })).status).toBe(200);
  for (const id of [client.id, 'a%2Fb%20c'])
    expect(await server.admin('GET', `clients/${id}`)).toEqual(client);
  expect((await server.admin('GET', 'clients?filter[name]=a%2Fb%20c')).data).toEqual([client]);
  const stored = ['', '-wal'].map((end) => readFileSync(server.deployment.database + end, 'latin1')).join();
  expect([stored.includes(client.id), stored.includes(token)]).toEqual([true, false]);
  await expect(create('a/b c')).rejects.toThrow('already_exists');
});

test.each([
  [{ name: '' }, 'name'],
  [{ name: 'keyturn:scheduler' }, 'keyturn:'],
  [{ name: ' keyturn:scheduler' }, 'space'],
  [{ name: 'admin ' }, 'space'],
  [{ name: 'a\nb' }, 'control character'],
  [{ name: '..' }, 'name'],
  [{ certificate_name: 'bücher.example' }, 'ASCII'],
  [{ certificate_name: '' }, 'certificate_name'],
  [{ certificate_name: 'CN=billing' }, 'no CN='],
  [{ certificate_name: 'DNS:billing.example' }, 'no CN='],
  [{ token: 'my-own' }, 'token cannot be chosen'],
  [{ policy: { key_sets: ['Billing'] } }, 'lower-case'],
  [{ policy: { key_sets: ['a,b*'] } }, '"a,b"'],
  [{ policy: { fixed_claims: {} } }, 'fixed_claims is empty'],
  [{ scopes: [] }, 'scopes'],
  [{ scopes: ['root'] }, '"root"'],
  [{ expires_at: '2020-01-01T00:00:00Z' }, 'in the past'],
  [{ expires_at: '2999-02-29T00:00:00Z' }, 'time that exists'],
  [{ expires_at: '2999-04-31T00:00:00+02:00' }, 'time that exists'],
  [{ expires_at: '2999-01-01T24:00:00Z' }, 'time that exists'],
  [{ policy: { rate_limit: 0 } }, 'rate_limit'],
  [{ policy: { max_ttl: 0 } }, 'policy.max_ttl'],
])('a client with %j is refused', async (fields, message) => {
  const answer = await server.rest('POST', CLIENTS, { name: 'refused', scopes: ['sign'], ...fields });
  expect(answer).toMatchObject(refusal('invalid_argument', message));
});

test('a change of policy or scopes holds from the next call, and what GET returns can be sent back', async () => {
  const set = await TestSet.create(server);
  await set.activeKey();
  const policy = { key_sets: ['set-*'], max_ttl: '1m', fixed_claims: { tenant: 'a' }, rate_limit: 1000 };
  const client = await create('billing', { policy, expires_at: inSeconds(3600) });
  const read = await server.admin('GET', 'clients/billing');
  expect(await server.admin('PATCH', 'clients/billing', read)).toEqual(read);
  expect((await sign(client, { key_set: set.name })).status).toBe(200);
  expect(await sign(client)).toMatchObject(refusal('permission_denied', '"default"'));

  await server.admin('PATCH', 'clients/billing', { policy: null });
  expect((await sign(client)).status).toBe(200);
  await server.admin('PATCH', 'clients/billing', { scopes: ['admin'] });
  expect(await sign(client)).toMatchObject(refusal('permission_denied', 'scope "sign"'));
  await server.admin('DELETE', 'clients/billing');
});

test('an update lifts only the limits that it names', async () => {
  const limits = {
    key_sets: ['default'],
    audiences: ['api'],
    subjects: ['u-*'],
    fixed_claims: { tier: 1 },
    allowed_claims: ['a'],
    types: ['jwt'],
  };
  const client = await create('limited', { policy: { ...limits, max_ttl: '60s' } });
  const patch = async (policy: object) => (await server.admin('PATCH', 'clients/limited', { policy })).policy;
  const tightened = { ...limits, max_ttl: '60s', rate_limit: 50 };
  expect(await patch({ rateLimit: 50 })).toEqual(tightened);
  expect(await patch({})).toEqual(tightened);
  expect((await sign(client, { claims: { sub: 'root', aud: 'bank' } })).status).toBe(403);
  expect(await patch({ max_ttl: null, subjects: [] })).toEqual({ ...limits, subjects: [], rate_limit: 50 });
  await expect(patch({ fixed_claims: { aud: 'bank' } })).rejects.toThrow('contradicts');

  const grpc = grpcClient(server.addresses.grpc, server.credential);
  const update = async (policy: object | undefined, ...paths: string[]) => {
    await grpc.call(ClientService.method.update, {
      id: 'limited',
      client: { policy },
      updateMask: { paths },
    });
    return (await server.admin('GET', 'clients/limited')).policy;
  };
  expect(await update({ subjects: ['u-*'] })).toEqual({ ...limits, rate_limit: 50 });
  expect(await update({ audiences: ['unnamed'] }, 'policy.rate_limit')).toEqual(limits);
  expect(await update(undefined, 'policy.key_sets')).toEqual({ ...limits, key_sets: [] });
  await expect(update({}, 'policy', 'policy.roles')).rejects.toThrow('"roles"');
  await expect(update({ fixedClaims: {} })).rejects.toThrow('fixed_claims is empty');
  await expect(update({ maxTtl: { seconds: 1n, nanos: 2e9 } })).rejects.toThrow('nanos');
  const none = { key_sets: [], audiences: [], subjects: [], allowed_claims: [], types: [] };
  expect(await update({ rateLimit: 9 }, 'policy')).toEqual({ ...none, rate_limit: 9 });
});

test('a rate limit counts each JWT of its own client, batches included', async () => {
  const policy = { rate_limit: 0.001 };
  const [first, second] = [await create('slow-1', { policy }), await create('slow-2', { policy })];
  expect((await sign(first)).status).toBe(200);
  await server.admin('PATCH', 'clients/slow-1', { name: 'renamed' });
  const refused = await sign(first);
  expect(refused).toMatchObject({ status: 429, ...refusal('resource_exhausted', 'rate_limit') });
  expect(Number(refused.headers.get('retry-after'))).toBeGreaterThan(800);

  const batch = { requests: Array(3).fill({ claims: {} }) };
  const { results } = await server.ok('POST', '/api/v1/sign-batch', batch, { credential: second.token });
  expect(results.map(({ error }: any) => error?.code)).toEqual([
    undefined,
    'resource_exhausted',
    'resource_exhausted',
  ]);
  await server.admin('PATCH', `clients/${first.id}`, { policy: { rate_limit: 1000 } });
  await expect.poll(async () => (await sign(first)).status).toBe(200);
});

test('a rate limit allows its rate, and saves up no more than a second of it', () => {
  const limit = new RateLimit();
  const allowed = (times: number[]) => times.filter((time) => limit.take(8, time) === 0).length;
  expect(allowed(Array(100).fill(0))).toBe(8);
  expect(allowed(Array.from({ length: 10_051 }, (_, time) => time))).toBe(80);
  expect(allowed(Array(100).fill(3_600_000))).toBe(8);
});

test('a client is refused from its expiry on, until that is changed', async () => {
  const client = await create('visitor', { expires_at: inSeconds(3600) });
  expect((await sign(client)).status).toBe(200);
  const patch = (fields: object) => server.admin('PATCH', 'clients/visitor', fields);
  // Tried again if the moment has passed before the server sees it.
  await expect.poll(() => patch({ expires_at: inSeconds(0.5) })).toBeDefined();
  await expect.poll(() => sign(client)).toMatchObject(refusal('unauthenticated', 'has expired'));
  await patch({ scopes: ['sign', 'read'] });
  await patch({ expires_at: null });
  expect((await sign(client)).status).toBe(200);
});

test('a replaced credential works for the overlap, and no longer', async () => {
  const replace = (request?: object) => server.admin('POST', 'clients/rolling/replace-credential', request);
  const statuses = (...issued: any[]) => Promise.all(issued.map(async (one) => (await sign(one)).status));
  const first = await create('rolling');
  const second = await replace({ overlap: '1h' });
  expect(secondsBetween(second.updated_at, second.previous_token_expires_at)).toBe(3600);
  expect(await statuses(first, second)).toEqual([200, 200]);

  await expect(replace({ overlap: '1h' })).rejects.toThrow('an overlap runs');
  expect(await statuses(first, second)).toEqual([200, 200]);

  const third = await replace();
  expect(await statuses(first, second, third)).toEqual([401, 401, 200]);
  await expect(replace({ overlap: '0.5s' })).rejects.toThrow('overlap');
  const fourth = await replace({ overlap: 1 });
  await expect.poll(() => sign(third)).toMatchObject(refusal('unauthenticated', 'overlap has ended'));
  expect(await statuses(fourth, await replace({ overlap: '1h' }))).toEqual([200, 200]);
});

test('an update may repeat the fields that it cannot change, but not alter them', async () => {
  const other = await create('bystander');
  await create('echo');
  const issued = await server.admin('POST', 'clients/echo/replace-credential', { overlap: '1h' });
  const patch = (fields: object) => server.rest('PATCH', `${CLIENTS}/echo`, fields);
  expect((await patch(issued)).status).toBe(200);
  for (const fields of [{ token: null }, { token: other.token }, { previous_token_expires_at: null }])
    expect(await patch(fields)).toMatchObject(refusal('invalid_argument', 'ReplaceCredential'));
  expect(await patch({ id: other.id })).toMatchObject(refusal('invalid_argument', issued.id));
});

test('a deleted client is refused at once, on an open connection and with either credential', async () => {
  const old = await create('leaver');
  const current = await server.admin('POST', 'clients/leaver/replace-credential', { overlap: '1h' });
  const { call } = grpcClient(server.addresses.grpc, current.token);
  const overGrpc = () => call(SigningKeyService.method.sign, { claims: {} });
  await overGrpc();
  expect((await server.rest('DELETE', `${CLIENTS}/leaver`)).status).toBe(204);
  await expect(overGrpc()).rejects.toThrow('UNAUTHENTICATED');
  await create('leaver');
  for (const issued of [old, current]) expect((await sign(issued)).status).toBe(401);
});

test('the last admin cannot be deleted, demoted or made to expire, even by two at once', async () => {
  const last = refusal('failed_precondition', 'last admin');
  await create('temporary', { scopes: ['admin'], expires_at: inSeconds(3600) });
  expect(await server.rest('DELETE', `${CLIENTS}/admin`)).toMatchObject(last);
  for (const change of [{ scopes: ['read', 'sign'] }, { expires_at: inSeconds(60) }]) {
    expect(await server.rest('PATCH', `${CLIENTS}/admin`, change)).toMatchObject(last);
  }

  const { token: credential } = await server.admin('POST', 'clients/temporary/replace-credential');
  await create('deputy', { scopes: ['admin'] });
  const answers = await Promise.all(
    ['admin', 'deputy'].map((name) => server.rest('DELETE', `${CLIENTS}/${name}`, undefined, { credential })),
  );
  expect(answers.map(({ status }) => status).sort()).toEqual([204, 400]);
});
