import { fileURLToPath } from 'node:url';
import { decodeJwt } from 'jose';
import { afterEach, beforeAll, expect, test } from 'vitest';
import { query, type Postgres } from '../support/postgres.js';
import {
  catchUp,
  expectSigningWith,
  isReady,
  startCluster,
  trySign,
  whenAvailable,
  type Replica,
} from './cluster.js';
import type { Proxy } from './proxy.js';

const BOUND = 600_000;
const DAY = 86_400_000;

let postgres: Postgres;
let network: Proxy;
let replicas: Replica[];
/** The clock of `c` is a month ahead. */
let a: Replica, b: Replica, c: Replica;
beforeAll(async () => {
  const nodeArgs = ['--import', fileURLToPath(new URL('../support/skew-clock.mjs', import.meta.url))];
  ({ postgres, network, replicas } = await startCluster(BOUND, {
    nodeArgs,
    env: { CLOCK_SKEW_MS: String(30 * DAY) },
  }));
  [a, b, c] = replicas as [Replica, Replica, Replica];
  await a.server.admin('PATCH', 'key-sets/default', { algorithm: 'ES256' });
});
afterEach(() => {
  for (const { hsm } of replicas) hsm.heal();
  network.mend();
});

test('keys and clients made on one replica work on all, and stop on all', async () => {
  const key = await a.server.activeKey();
  await expectSigningWith(key.kid, replicas);
  await a.server.verify((await b.server.sign()).token);

  const { token: credential } = await b.server.admin('POST', 'clients', { name: 'app', scopes: ['sign'] });
  const status = async () =>
    (await c.server.rest('POST', '/api/v1/sign', { claims: {} }, { credential })).status;
  await expect.poll(status).toBe(200);
  await a.server.admin('DELETE', 'clients/app');
  await expect.poll(status).toBe(401);
});

test('Sign and the JWKS need no database, while a change fails cleanly', async () => {
  await expectSigningWith((await a.server.activeKey()).kid, [c]);
  network.cut('refusing');
  await a.server.verify((await c.server.sign()).token);
  expect(await c.server.jwks()).toEqual(await a.server.jwks());
  const { status, body } = await c.server.rest('POST', '/api/v1/admin/signing-keys');
  expect([status, body.message]).toEqual([503, expect.stringMatching(/^the database is unavailable/)]);
});

test("times come from the database's clock, and allow for --max-staleness", async () => {
  expect(Date.parse(c.server.logs[0].time)).toBeGreaterThan(Date.now() + 29 * DAY);
  const old = await c.server.activeKey();
  await c.server.activeKey();
  const next = await c.server.admin('POST', 'signing-keys/rotate');
  const retired = await c.server.admin('GET', `signing-keys/${old.id}`);
  const { iat } = decodeJwt((await c.server.sign()).token);
  for (const time of [Date.parse(next.created_at), Date.parse(retired.retired_at), iat! * 1000]) {
    expect(Math.abs(time - Date.now())).toBeLessThan(DAY);
  }
  expect(retired.state).toBe('RETIRED');
  expect(Date.parse(retired.published_until) - Date.parse(retired.retired_at)).toBe(DAY + 300_000 + BOUND);
  expect(Date.parse(next.activate_at) - Date.parse(next.created_at)).toBe(DAY / 8 + BOUND);
});

test("a sweep leaves another replica's generation alone, and takes it once it has expired", async () => {
  const sql = (text: string) => query(postgres.url(), text);
  const begin = async () => {
    a.hsm.pause('C_GenerateKeyPair', 'after');
    const answer = a.server.rest('POST', '/api/v1/admin/signing-keys');
    await expect.poll(() => a.hsm.stopped('C_GenerateKeyPair')).toBe(1);
    return { answer };
  };
  /** A failed generation makes a replica sweep at once. */
  const sweep = async ({ server, hsm }: Replica) => {
    hsm.fail('C_GenerateKeyPair', 'CKR_DEVICE_MEMORY');
    expect((await server.rest('POST', '/api/v1/admin/signing-keys')).status).toBeGreaterThan(399);
  };
  const live = () => sql('select from key_intents where abandoned_at is null');

  const first = await begin();
  for (const replica of [b, c]) await sweep(replica);
  await expect.poll(live).toHaveLength(1);
  a.hsm.resume('C_GenerateKeyPair');
  const { status, body: key } = await first.answer;
  expect(status).toBe(201);
  await b.server.admin('POST', `signing-keys/${key.id}/activate`);
  await expectSigningWith(key.kid, replicas);

  const second = await begin();
  await sql('update key_intents set expires_at = 0');
  await sweep(b);
  await expect.poll(live).toHaveLength(0);
  a.hsm.resume('C_GenerateKeyPair');
  expect((await second.answer).status).toBeGreaterThan(399);
  expect((await a.server.admin('GET', 'signing-keys')).data[0].id).toBe(key.id);
});

test('a replica whose token shows a key late signs with no other, and looks again', async () => {
  await expectSigningWith((await a.server.activeKey()).kid, [b]);
  b.hsm.set({ hideObjects: true });
  const key = await a.server.activeKey();
  await catchUp(b);
  const { status, body } = await trySign(b);
  expect([status, body.token, await isReady(b)]).toEqual([503, undefined, false]);
  expect((await b.server.jwks()).keys[0].kid).toBe(key.kid);
  b.hsm.heal();
  await expectSigningWith(key.kid, [b]);
  expect(await isReady(b)).toBe(true);
});

test('and starts a module again that shows new keys only then, also for Activate', async () => {
  // The key under test is not the next in line.
  await a.server.admin('POST', 'signing-keys/rotate');
  b.hsm.set({ staleObjects: true });
  b.server = await b.server.restart();
  await expect.poll(() => isReady(b)).toBe(true);
  const starts = b.hsm.count('C_Initialize');
  const key = await a.server.admin('POST', 'signing-keys');
  await whenAvailable(() => b.server.admin('POST', `signing-keys/${key.id}/activate`));
  await expectSigningWith(key.kid, [b]);
  expect(b.hsm.count('C_Initialize')).toBeGreaterThan(starts);
  await expect.poll(() => b.server.events('jwt.signed').map(({ kid }) => kid)).toEqual([key.kid]);
});

test('and for a roll-back to a key that came and went before its module showed it', async () => {
  b.hsm.set({ hideObjects: true });
  const key = await a.server.activeKey();
  await a.server.activeKey();
  await catchUp(b);
  const path = `/api/v1/admin/signing-keys/${key.id}/activate`;
  expect((await b.server.rest('POST', path)).status).toBe(503);
  const logged = (event: string) => () => b.server.events(event).map(({ key_id }) => key_id);
  await expect.poll(logged('key.check_failed')).toContain(key.id);
  b.hsm.heal();
  await expect.poll(logged('key.check_passed')).toContain(key.id);
  await whenAvailable(() => b.server.ok('POST', path));
  await expectSigningWith(key.kid, [b]);
});

test('racing activations leave one active key, and racing Rotates schedule one rotation', async () => {
  await a.server.admin('POST', 'key-sets', { name: 'race', algorithm: 'ES256' });
  // SoftHSM itself may miss a key that another process makes at the same moment, until the replica looks again.
  const onAll = (call: (replica: Replica, index: number) => Promise<any>) =>
    Promise.all(replicas.map((replica, index) => whenAvailable(() => call(replica, index))));
  const list = async (state: string) =>
    (await a.server.admin('GET', `signing-keys?key_set=race&filter[state]=${state}`)).data;
  const keys = await onAll(({ server }) => server.admin('POST', 'signing-keys', { key_set: 'race' }));
  for (let round = 1; round <= 3; round++) {
    await onAll(({ server }, index) =>
      server.admin('POST', `signing-keys/${keys[(index + round) % 3].id}/activate`),
    );
    const active = await list('ACTIVE');
    expect(active).toHaveLength(1);
    await expectSigningWith(active[0].kid, replicas, 'race');
  }
  const chosen = await onAll(({ server }) =>
    server.admin('POST', 'signing-keys/rotate', { key_set: 'race' }),
  );
  const [pending, ...more] = await list('PENDING');
  expect([chosen.map(({ id }) => id), more]).toEqual([replicas.map(() => pending.id), []]);
});

test.each([
  'signing-keys?filter[kid]=%00',
  'signing-keys?key_set=%00',
  'clients/%00',
  'clients?filter[name]=%00',
  'audit-events?filter[actor]=%00',
])('a NUL, which PostgreSQL cannot hold, is refused in %s', async (path) => {
  expect([400, 404]).toContain((await a.server.rest('GET', `/api/v1/admin/${path}`)).status);
});

test('a replica stops cleanly while the database is silent', async () => {
  network.cut('silent');
  expect(await c.server.stop()).toBe(0);
});
