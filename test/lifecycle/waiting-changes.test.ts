import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import Database from 'better-sqlite3';
import { beforeEach, expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule, type Call } from '../support/fault-module.js';
import { deploy, startServer } from '../support/server.js';
import { ADMIN, TestSet } from './support.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'test'));
const deployment = await deploy({ token: faults });
const server = await startServer({ deployment, args: ['--hsm-timeout', '60s'] });
beforeEach(() => faults.heal());

const many = <T>(count: number, make: () => T) => Array.from({ length: count }, make);
const newAdmin = () => server.admin('POST', 'clients', { name: `admin-${randomUUID()}`, scopes: ['admin'] });
const held = (call: Call) => expect.poll(() => faults.stopped(call)).toBe(1);

/** Revokes a key while the token is held, and returns what was logged from there until another key signed. */
async function untilReplaced(set: TestSet, key: object, call: Call) {
  await held(call);
  expect((await set.revoke(key)).status).toBe(200);
  const from = server.logs.length;
  faults.resume(call);
  const replaced = () =>
    server.logs.findIndex(
      (line, at) => at >= from && line.event === 'key.activated' && line.key_set === set.name,
    );
  await expect.poll(replaced).toBeGreaterThan(0);
  return server.logs.slice(from, replaced());
}

test.each([
  ['', {}],
  [', though its set had a standby on order behind them', { rotation_period: '30d' }],
])("a revoked key's replacement passes the Creates that wait%s", async (_, change) => {
  const [set, other] = [await TestSet.create(server), await TestSet.create(server)];
  const key = await set.activeKey();
  faults.pause('C_GenerateKeyPair');
  const creates = many(12, () => other.create());
  await held('C_GenerateKeyPair');
  await set.patch(change);
  await sleep(500);

  const before = await untilReplaced(set, key, 'C_GenerateKeyPair');
  const created = before.filter(({ event }) => event === 'key.created');
  // The one that was in the token cannot be stopped.
  expect(created.map(({ key_set }) => key_set)).toEqual([other.name, set.name]);
  expect(await Promise.all(creates)).toHaveLength(12);
});

test("a revoked key's replacement passes the searches that wait for the token", async () => {
  const set = await TestSet.create(server);
  const key = await set.activeKey();
  faults.pause('C_FindObjectsInit');
  faults.delay('C_FindObjectsInit', 20);
  const adoptions = many(200, () => set.post('adopt', { label: 'absent' }));
  const before = await untilReplaced(set, key, 'C_FindObjectsInit');
  faults.heal();
  expect(before.filter(({ event }) => event === 'call.refused').length).toBeLessThan(150);
  await Promise.all(adoptions);
});

const ENDS = {
  deleted: (id: string) => server.admin('DELETE', `clients/${id}`),
  demoted: (id: string) => server.admin('PATCH', `clients/${id}`, { scopes: ['read'] }),
  'given a new credential': (id: string) => server.admin('POST', `clients/${id}/replace-credential`, {}),
  async expired(id: string) {
    await server.admin('PATCH', `clients/${id}`, { expires_at: new Date(Date.now() + 2000) });
    await sleep(2100);
  },
};

test.each(Object.entries(ENDS))('no key is made for an admin who was %s while it waited', async (_, end) => {
  const [set, admin] = [await TestSet.create(server), await newAdmin()];
  const generations = faults.count('C_GenerateKeyPair');
  faults.pause('C_GenerateKeyPair');
  const calls = ['', '/rotate', '', '/rotate'].map((action) =>
    server.rest('POST', `${ADMIN}/signing-keys${action}`, { key_set: set.name }, { credential: admin.token }),
  );
  await held('C_GenerateKeyPair');
  await end(admin.id);
  const destroyed = faults.count('C_DestroyObject');
  faults.resume('C_GenerateKeyPair');

  for (const { status } of await Promise.all(calls)) expect([401, 403]).toContain(status);
  expect(await set.keys()).toEqual([]);
  expect(faults.count('C_GenerateKeyPair')).toBe(generations + 1);
  await expect.poll(() => faults.count('C_DestroyObject')).toBe(destroyed + 2);
});

test('no change is committed for an admin whom another process demoted while the change waited for the lock', async () => {
  const [set, empty] = [await TestSet.create(server), await TestSet.create(server)];
  const [active, pending] = [await set.activeKey(), await set.create()];
  const [admin, victim] = [await newAdmin(), await newAdmin()];
  const newestEvent = async () => (await server.admin('GET', 'audit-events')).data[0];
  const before = await newestEvent();

  const other = new Database(deployment.database);
  other.exec(`begin immediate;
    update keyturn_state set revision = revision + 1, clients_revision = revision + 1;
    update clients set scopes = '["read"]' where id = '${admin.id}'`);
  const changes: [string, string, object?][] = [
    ['POST', 'key-sets', { name: 'never' }],
    ['PATCH', `key-sets/${set.name}`, { max_ttl: '2h' }],
    ['DELETE', `key-sets/${empty.name}`],
    ['POST', 'signing-keys', { key_set: set.name }],
    ['POST', 'signing-keys/rotate', { key_set: set.name }],
    ['POST', `signing-keys/${pending.id}/activate`],
    ['POST', `signing-keys/${active.id}/revoke`],
    ['POST', 'clients', { name: 'never', scopes: ['admin'] }],
    ['PATCH', `clients/${admin.id}`, { scopes: ['admin', 'sign'] }],
    ['POST', `clients/${victim.id}/replace-credential`],
    ['DELETE', `clients/${victim.id}`],
  ];
  const calls = changes.map(([verb, path, body]) =>
    server.rest(verb, `${ADMIN}/${path}`, body, { credential: admin.token }),
  );
  await sleep(1000);
  other.exec('commit').close();

  expect((await Promise.all(calls)).map(({ status }) => status)).toEqual(changes.map(() => 403));
  expect(await newestEvent()).toEqual(before);
});
