import { afterEach, beforeAll, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { startWithFaults } from '../api/slow-server.js';
import type { FaultModule } from '../support/fault-module.js';
import { grpcClient } from '../support/grpc.js';
import type { TestServer } from '../support/server.js';
import { ADMIN, TestSet, WARNING, refusal } from './support.js';

const SKIP = { skip_replacement: true };

let server: TestServer;
let faults: FaultModule;
beforeAll(async () => {
  ({ server, faults } = await startWithFaults(['--hsm-timeout', '60s', '--hsm-sessions', '3']));
});
afterEach(() => faults.heal());

/** Sign and SignBatch on both listeners. Each returns its JWTs. */
function signers(keySet: string, size: number): (() => Promise<any[]>)[] {
  const { call } = grpcClient(server.addresses.grpc, server.credential);
  const one = { keySet, claimsJson: '{"sub":"user-1"}' };
  const batch = { requests: Array(size).fill(one) };
  return [
    async () => [await server.ok('POST', '/api/v1/sign', one)],
    async () => [await call(SigningKeyService.method.sign, one)],
    async () => (await server.ok('POST', '/api/v1/sign-batch', batch)).results,
    async () => (await call(SigningKeyService.method.signBatch, batch)).results,
  ];
}

test('under load, no JWT leaves under a key once it is revoked, and no call fails', async () => {
  const set = await TestSet.create(server);
  const keys = [await set.activeKey(), await set.create(), await set.create(), await set.create()];
  const revoked = new Set<string>();
  const [seen, late] = [new Set<string>(), [] as string[]];
  let running = true;
  const load = signers(set.name, 40).map(async (sign) => {
    while (running) {
      const known = new Set(revoked);
      for (const { kid } of await sign()) {
        seen.add(kid);
        if (known.has(kid)) late.push(kid);
      }
    }
  });
  for (const key of keys) {
    await expect.poll(() => seen.has(key.kid)).toBe(true);
    if (key === keys.at(-1)) break;
    expect((await set.revoke(key)).body.state).toBe('REVOKED');
    revoked.add(key.kid);
    expect(await set.kids()).not.toContain(key.kid);
  }
  running = false;
  await Promise.all(load);
  expect(late).toEqual([]);
  expect([...seen]).toEqual(keys.map(({ kid }) => kid));

  // Only the server knows the order of its answers to calls that overlapped the revocation.
  await expect.poll(() => server.events('key.revoked')).toHaveLength(3);
  for (const line of server.events('key.revoked')) {
    const after = server.logs.slice(server.logs.indexOf(line));
    expect(after.filter(({ event, kid }) => event === 'jwt.signed' && kid === line.details.kid)).toEqual([]);
  }
});

test('signatures that are in the token when Revoke answers are made again by the heir', async () => {
  const set = await TestSet.create(server);
  const [old, heir] = [await set.activeKey(), await set.create()];
  await set.sign();
  faults.pause('C_Sign', 'after');
  const held = signers(set.name, 10).map((sign) => sign());
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  await set.revoke(old);
  faults.resume('C_Sign');
  const jwts = (await Promise.all(held)).flat();
  expect(jwts.map(({ kid }) => kid)).toEqual(Array(22).fill(heir.kid));
  for (const { token } of jwts) await server.verify(token, set.name);
});

test('the entries of a batch that were signed before the revocation are signed again', async () => {
  const [set, other] = [await TestSet.create(server), await TestSet.create(server)];
  const [old, heir, bystander] = [await set.activeKey(), await set.create(), await other.activeKey()];
  const entry = ({ name }: TestSet) => ({ key_set: name, claims: {} });
  faults.delay('C_Sign', 20);
  const begun = faults.count('C_Sign');
  const batch = server.ok('POST', '/api/v1/sign-batch', {
    requests: [entry(set), ...Array(500).fill(entry(other))],
  });
  await expect.poll(() => faults.count('C_Sign') - begun).toBeGreaterThan(20);
  faults.pause('C_Sign');
  await set.revoke(old);
  faults.heal();
  expect((await batch).results.map(({ kid }: any) => kid)).toEqual([
    heir.kid,
    ...Array(500).fill(bystander.kid),
  ]);
});

test('the oldest pending key takes over, even where Rotate chose another and activation is strict', async () => {
  const set = await TestSet.create(server, { strict_activation: true });
  const [old, oldest] = [await set.activeKey(), await set.create()];
  await set.rotate({ algorithm: 'EdDSA' });
  const { body } = await set.revoke(old, { reason: 'seen on a laptop' });
  expect(body).toMatchObject({ state: 'REVOKED', is_active: false, revocation_reason: 'seen on a laptop' });
  expect((await set.sign()).kid).toBe(oldest.kid);
  expect((await set.keys()).filter((key) => key.activate_at)).toEqual([]);
});

test('without a pending key a new one takes over, never a retired one', async () => {
  const set = await TestSet.create(server);
  await set.activeKey();
  await set.revoke(await set.activeKey());
  await expect
    .poll(async () => (await set.keys()).map(({ state }) => state))
    .toEqual(['RETIRED', 'REVOKED', 'ACTIVE']);
  await server.verify((await set.sign()).token, set.name);
});

test('revoking another key leaves the active one, and revocation is final', async () => {
  const set = await TestSet.create(server);
  const [retired, active, pending] = [await set.activeKey(), await set.activeKey(), await set.create()];
  for (const key of [retired, pending]) {
    await set.revoke(key);
    expect(await set.activate(key, { force: true })).toMatchObject(
      refusal('failed_precondition', 'is revoked'),
    );
    expect(await set.revoke(key)).toMatchObject(refusal('failed_precondition', 'is revoked'));
  }
  expect(await set.kids()).toEqual([active.kid]);
  expect((await set.sign()).kid).toBe(active.kid);
});

test('with the token away a key is unpublished at once, and replaced when the token is back', async () => {
  const set = await TestSet.create(server);
  const old = await set.activeKey();
  faults.remove();
  await expect.poll(async () => (await server.rest('GET', `${ADMIN}/status`)).body.ready).toBe(false);
  expect((await set.revoke(old)).headers.get(WARNING)).toContain('replacement is not made yet');
  expect(await set.kids()).toEqual([]);
  await expect(set.sign()).rejects.toThrow(/503.*was revoked/);
  faults.restore();
  await expect.poll(() => set.sign()).toHaveProperty('token');
  expect((await set.keys()).map(({ state }) => state)).toEqual(['REVOKED', 'ACTIVE']);
});

test('skip_replacement on another key leaves a replacement owed, and such a set can still be deleted', async () => {
  const [kept, deleted] = [await TestSet.create(server), await TestSet.create(server)];
  const pairs = [];
  for (const set of [kept, deleted])
    pairs.push({ set, retired: await set.activeKey(), active: await set.activeKey() });
  faults.remove();
  await expect.poll(async () => (await server.rest('GET', `${ADMIN}/status`)).body.ready).toBe(false);
  for (const { set, retired, active } of pairs) {
    await set.revoke(active);
    expect((await set.revoke(retired, SKIP)).headers.get(WARNING)).toContain('earlier revocation');
  }
  expect((await server.rest('DELETE', `${ADMIN}/key-sets/${deleted.name}`)).status).toBe(204);
  faults.restore();
  await expect.poll(() => kept.sign()).toHaveProperty('token');
});

test('skip_replacement warns if a rotation will bring in a key all the same', async () => {
  const set = await TestSet.create(server);
  const [active, next] = [await set.activeKey(), await set.rotate()];
  expect((await set.revoke(active, SKIP)).headers.get(WARNING)).toContain(`Rotate has chosen key ${next.id}`);
  expect((await set.revoke(next, SKIP)).headers.get(WARNING)).toBeNull();
  expect(await set.kids()).toEqual([]);

  const scheduled = await set.activeKey();
  await set.patch({ rotation_period: '30d' });
  const { body, headers } = await set.revoke(scheduled, SKIP);
  expect(body.state).toBe('REVOKED');
  expect(headers.get(WARNING)).toContain('rotation_period is on');
});
