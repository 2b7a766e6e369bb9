import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { pinOf } from '../support/token-tools.js';
import { ADMIN, TestSet, refusal } from './support.js';

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
  await server.activeKey();
});

const list = (query: string) => server.admin('GET', `audit-events?${query}`);
const everyEvent = async (query = ''): Promise<any[]> => (await list(`per_page=1000&${query}`)).data;

test('every change to a set and its keys says who made it, and why', async () => {
  const times = { jwks_max_age: 1, publish_delay: 1, default_ttl: 1, max_ttl: 1, expiry_margin: 1 };
  const set = await TestSet.create(server, { ...times, reason: 'new product' });
  const first = await set.create({ reason: 'first key' });
  await set.activate(first, { reason: 'launch' });
  await set.activate(first, { reason: 'changes nothing' });
  await set.patch({ max_ttl: 0, reason: 'refused' });
  const second = await set.rotate({ reason: 'drill' });
  await expect.poll(() => set.stateOf(first)).toBe('EXPIRED');
  await set.patch({ destroy_after: 1, reason: 'tidy up' });
  await expect.poll(() => set.get(first)).toHaveProperty('destroyed_at');
  await set.revoke(second, { skip_replacement: true, reason: 'product closed' });
  await expect.poll(() => set.get(second)).toHaveProperty('destroyed_at');
  await server.admin('DELETE', `key-sets/${set.name}?reason=empty`);

  // A machine that stalls for seconds postpones the rotation.
  const events = (await set.events()).filter(({ action }) => action !== 'key.postponed');
  const scheduler = 'keyturn:scheduler';
  expect(events.map(({ actor, action, target, reason }) => [actor, action, target, reason])).toEqual([
    ['admin', 'key_set.created', set.name, 'new product'],
    ['admin', 'key.created', first.id, 'first key'],
    ['admin', 'key.activated', first.id, 'launch'],
    ['admin', 'key.created', second.id, 'drill'],
    ['admin', 'key.scheduled', second.id, 'drill'],
    [scheduler, 'key.retired', first.id, 'Rotate'],
    [scheduler, 'key.activated', second.id, 'Rotate'],
    [scheduler, 'key.expired', first.id, 'published_until has passed'],
    ['admin', 'key_set.updated', set.name, 'tidy up'],
    [scheduler, 'key.destroyed', first.id, 'destroy_after has passed'],
    ['admin', 'key.revoked', second.id, 'product closed'],
    [scheduler, 'key.destroyed', second.id, 'destroy_after has passed'],
    ['admin', 'key_set.deleted', set.name, 'empty'],
  ]);
  expect(events[1]).toMatchObject({ created_at: first.created_at, details: { kid: first.kid } });
  expect(events[6].details).toEqual({ kid: second.kid, early: false });
  expect(events[8].details).toEqual({ destroy_after: { from: '604800s', to: '1s' } });
});

test('an activation before verifiers have the key is marked, and carries its request id', async () => {
  const { id, kid } = await server.admin('POST', 'signing-keys', { algorithm: 'ES256' });
  await server.ok(
    'POST',
    `${ADMIN}/signing-keys/${id}/activate`,
    {},
    { headers: { 'x-request-id': 'change-7' } },
  );
  const [event] = await everyEvent(`filter[target]=${id}&filter[action]=key.activated`);
  expect(event).toMatchObject({ request_id: 'change-7', key_set: 'default', details: { kid, early: true } });
});

test('every change to a client has its event, without a credential', async () => {
  const { id, token } = await server.admin('POST', 'clients', {
    name: 'shop',
    scopes: ['sign'],
    reason: 'a',
  });
  await server.admin('PATCH', 'clients/shop', { scopes: ['read'], policy: { max_ttl: '2m' }, reason: 'b' });
  await server.admin('PATCH', 'clients/shop', { scopes: ['read'], reason: 'changes nothing' });
  const replaced = await server.admin('POST', 'clients/shop/replace-credential', {
    reason: `${token} leaked`,
  });
  await server.admin('DELETE', 'clients/shop?reason=d');
  const events = await everyEvent(`filter[target]=${id}&order[created_at]=asc`);
  expect(events).toMatchObject([
    { actor: 'admin', action: 'client.created', reason: 'a', details: { client: 'shop', scopes: ['sign'] } },
    {
      action: 'client.updated',
      reason: 'b',
      details: { scopes: { from: ['sign'], to: ['read'] }, policy: { to: { max_ttl: '120s' } } },
    },
    { action: 'client.credential_replaced', reason: '[hidden] leaked' },
    { action: 'client.deleted', reason: 'd', details: { client: 'shop' } },
  ]);
  for (const secret of [token, replaced.token]) expect(JSON.stringify(events)).not.toContain(secret);
});

test('events come newest first, in pages that do not overlap, and filters narrow them', async () => {
  const all = await everyEvent();
  expect(all.map(({ id }) => Number(id))).toEqual(all.map((_, index) => all.length - index));
  const paged = [];
  for (let page = 1; paged.length < all.length; page++) {
    const { data, meta } = await list(`page=${page}&per_page=3`);
    expect(meta).toMatchObject({ page, from: paged.length + 1, total: all.length });
    paged.push(...data);
  }
  expect(paged).toEqual(all);

  const middle = all[all.length >> 1].created_at;
  for (const [query, fits] of Object.entries<(event: any) => boolean>({
    'filter[actor]=keyturn:init': (event) => event.actor === 'keyturn:init',
    'filter[action]=key.created': (event) => event.action === 'key.created',
    'filter[key_set]=default&filter[actor]=admin': (event) => event.key_set === 'default',
    [`filter[since]=${middle}`]: (event) => Date.parse(event.created_at) >= Date.parse(middle),
    [`filter[until]=${middle}`]: (event) => Date.parse(event.created_at) < Date.parse(middle),
  })) {
    expect(all.filter(fits)).not.toEqual([]);
    expect(await everyEvent(query)).toEqual(all.filter(fits));
  }
  const answer = await server.rest('GET', `${ADMIN}/audit-events?filter[since]=yesterday`);
  expect(answer).toMatchObject(refusal('invalid_argument', 'since'));
});

test('each JWT and each refusal is one log line, which never holds a JWT or a credential', async () => {
  const policy = { audiences: ['shop'] };
  const { token: credential } = await server.admin('POST', 'clients', {
    name: 'web',
    scopes: ['sign'],
    policy,
  });
  const post = (path: string, body: unknown, secret = credential) =>
    server.rest('POST', `/api/v1/${path}`, body, { credential: secret });
  const claims = { sub: 'user\n1', aud: 'shop', email: 'kept-out@example.com' };
  const { token, kid } = (await post('sign', { claims })).body;
  const batch = await post('sign-batch', {
    requests: [{ claims: { ...claims, sub: token } }, { claims: { aud: credential } }],
  });
  await post('sign', { claims: { sub: 'user-2', aud: 'bank' } });
  await post('sign', '{');
  await post('sign', { claims }, token);

  const lines = () => server.logs.filter(({ event }) => event.startsWith('jwt.'));
  await expect.poll(lines).toHaveLength(6);
  const { jti, exp } = decodeJwt(token);
  expect(server.events('jwt.signed')).toMatchObject([
    { client: 'web', key_set: 'default', kid, jti, sub: 'user\n1', aud: 'shop', exp },
    { client: 'web', kid, jti: decodeJwt(batch.body.results[0].token).jti },
  ]);
  expect(server.events('jwt.refused')).toMatchObject([
    { client: 'web', code: 'permission_denied' },
    { client: 'web', kid, code: 'permission_denied', message: expect.stringContaining('"aud" is "bank"') },
    { client: 'web', code: 'invalid_argument' },
    { code: 'unauthenticated' },
  ]);
  const log = JSON.stringify(server.logs) + server.stderr;
  const secrets = [credential, server.credential, pinOf(server.deployment.token), claims.email];
  for (const secret of [...secrets, ...token.split('.').slice(1)]) expect(log).not.toContain(secret);
});
