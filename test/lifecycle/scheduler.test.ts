import { expect, onTestFinished, test } from 'vitest';
import { systemAuthor } from '../../src/core/audit.js';
import { activeKey, pendingKeys, type Key } from '../../src/core/keys/model.js';
import type { SettingsChange } from '../../src/core/keys/settings.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { adoptKey } from '../../src/keys/adopter.js';
import { getKey } from '../../src/keys/keys.js';
import { raw } from '../store/support.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { generatePair, halvesOf, objectsIn } from '../support/token-tools.js';
import { ServiceSubject, TestClock } from './subjects.js';

const [MINUTE, HOUR, DAY] = [60, 3600, 86_400];

/** A service with an active key, on a clock that the test moves. */
async function start(settings: SettingsChange = {}) {
  const token = await openSoftHsmToken(tempDir(), 'test');
  const faults = new FaultModule(token);
  const clock = new TestClock();
  const subject = new ServiceSubject(clock, faults);
  await subject.start();
  onTestFinished(() => subject.stop());
  await subject.configure({ algorithm: 'ES256', ...settings });
  const first = await subject.create();
  await subject.activate(first.id);
  await subject.tick();

  const serve = async (seconds: number) => {
    for (let left = seconds; left > 0; left -= 2 * MINUTE) {
      clock.elapsed += Math.min(left, 2 * MINUTE) * 1000;
      await subject.tick();
    }
  };
  const restart = async (seconds: number) => {
    await subject.stop();
    clock.offset += seconds * 1000;
    await subject.start();
    await subject.tick();
  };
  const get = async ({ id }: Key) => (await getKey(subject.service, id)).key;
  const active = () => activeKey(subject.set)?.id;
  const logged = (name: string) => subject.logs.filter(({ event }) => event === name);
  return { subject, token, faults, clock, first, serve, restart, get, active, logged };
}

test('after a year of downtime there is one rotation, and the next is a whole period later', async () => {
  const { subject, serve, restart, active, logged } = await start({ rotationPeriod: 4 * HOUR });
  const [standby] = pendingKeys(subject.set);
  await serve(3 * HOUR);
  await restart(365 * DAY);
  expect(active()).toBe(standby!.id);
  await serve(4 * HOUR - 1);
  expect(active()).toBe(standby!.id);
  await serve(1);
  expect(logged('key.activated').map(({ reason }) => reason)).toEqual([
    null,
    'rotation_period',
    'rotation_period',
  ]);
});

test('a quick restart keeps the schedule; a break in serving, or a clock step, starts the wait over', async () => {
  const { subject, clock, first, serve, restart, get, active, logged } = await start();
  const next = await subject.rotate();
  await serve(HOUR);
  await restart(30);
  expect((await get(next)).servedSince).toBe(next.servedSince);

  await restart(DAY);
  await serve(2 * HOUR);
  clock.offset += 2 * HOUR * 1000;
  await subject.tick();
  await serve(3 * HOUR - 1);
  expect(active()).toBe(first.id);
  await serve(1);
  expect(active()).toBe(next.id);
  const reasons = logged('key.postponed').map(({ reason }) => reason);
  expect(reasons).toEqual(['the JWKS was not served for a while', 'the clock jumped']);
});

test('a clock that is put back a year, even across a restart, holds no rotation for that long', async () => {
  const { subject, serve, restart, active } = await start({ rotationPeriod: 4 * HOUR });
  const [standby] = pendingKeys(subject.set);
  await serve(3 * HOUR);
  await restart(-365 * DAY);
  await serve(4 * HOUR);
  expect(active()).toBe(standby!.id);
});

test('a step of the clock hides no cached copy from a lowered jwks_max_age', async () => {
  const { subject, clock, first, serve, active } = await start({ jwksMaxAge: HOUR });
  subject.fetch();
  clock.offset += DAY * 1000;
  await subject.configure({ jwksMaxAge: 1, publishDelay: 10 * MINUTE });
  const next = await subject.rotate();
  await serve(HOUR - 1);
  expect(active()).toBe(first.id);
  await serve(1);
  expect(active()).toBe(next.id);
});

test('a rotation that fails is logged and tried again, while the active key signs', async () => {
  const { subject, faults, first, serve, active, logged } = await start({ publishDelay: 10 * MINUTE });
  faults.fail('C_GenerateKeyPair', 'CKR_DEVICE_MEMORY', -1);
  await subject.configure({ rotationPeriod: 20 * MINUTE });
  await serve(30 * MINUTE);
  expect(logged('rotation.failed').length).toBeGreaterThan(1);
  expect(logged('rotation.failed')[0]).toMatchObject({
    message: expect.stringContaining('CKR_DEVICE_MEMORY'),
  });
  expect((await subject.sign(60)).kid).toBe(first.kid);

  faults.heal();
  await serve(MINUTE);
  const [next] = pendingKeys(subject.set);
  expect(active()).toBe(first.id);
  await serve(10 * MINUTE);
  expect(active()).toBe(next!.id);
});

test('a scheduled key that has gone from the token is never activated', async () => {
  const { subject, first, serve, logged } = await start({ publishDelay: 10 * MINUTE });
  await subject.service.hsm.destroy(await subject.rotate());
  await serve(12 * MINUTE);
  expect(logged('rotation.failed')[0]).toMatchObject({
    message: expect.stringContaining('no ES256 private key'),
  });
  expect((await subject.sign(60)).kid).toBe(first.kid);
});

test('the replacement of a revoked key waits neither for room nor for the back-off of a failed rotation', async () => {
  const { subject, clock, get, logged } = await start({ maxPublishedKeys: 2 });
  const second = await subject.create();
  await subject.activate(second.id);
  await subject.configure({ rotationPeriod: 30 * DAY });
  await subject.tick();
  expect(logged('rotation.failed')).toMatchObject([
    { message: expect.stringContaining('max_published_keys') },
  ]);
  clock.elapsed += 1;
  await subject.revoke(second.id);
  await expect.poll(() => activeKey(subject.set)?.activatedAt).toBe(clock.now());
  expect((await get(second)).state).toBe('revoked');
});

test('only generated keys are destroyed, destroy_after from when they became final, and their rows stay', async () => {
  const { subject, token, first, serve, restart, get } = await start({ destroyAfter: HOUR });
  await generatePair(token, 'adopted', '01');
  await generatePair(token, first.objectLabel, '02');
  await generatePair(token, `keyturn-${'ab'.repeat(16)}`, 'ab'.repeat(16));
  const adoption = { label: 'adopted', objectId: '', kid: '', algorithm: undefined, retired: false };
  const { key: adopted } = await adoptKey(subject.service, 'default', adoption, systemAuthor('dev'));
  const [revoked, second] = [await subject.create(), await subject.create()];
  await subject.activate(second.id);
  const before = await objectsIn(token);
  expect(before).toHaveLength(12);

  for (const { id } of [revoked, adopted]) await subject.revoke(id);
  await restart(30 * DAY);
  expect(await get(revoked)).toMatchObject({ state: 'revoked', destroyedAt: expect.any(Number) });
  await serve(HOUR - 1);
  expect(await get(first)).toMatchObject({ state: 'expired', destroyedAt: null });
  await serve(1);
  expect(await get(first)).toMatchObject({ state: 'expired', destroyedAt: expect.any(Number) });
  expect(await get(adopted)).toMatchObject({ state: 'revoked', destroyedAt: null });
  const gone = halvesOf([first.objectId, revoked.objectId]);
  expect([...(await objectsIn(token)), ...gone].sort()).toEqual(before);
});

test('a key is not recorded as destroyed while a logged-out token hides it', async () => {
  const { subject, token, faults, first, serve, get } = await start({ destroyAfter: MINUTE });
  const spare = await subject.create();
  await subject.revoke(spare.id);
  faults.logOut();
  await expect.poll(() => serve(MINUTE).then(async () => (await get(spare)).destroyedAt)).not.toBeNull();
  expect(await objectsIn(token)).toEqual(halvesOf([first.objectId]));
});

test('a key is not recorded as destroyed while the token has it under another label', async () => {
  const { subject, serve, get, logged } = await start({ destroyAfter: MINUTE });
  const { hsm } = subject.service;
  const spare = await subject.create();
  const renamed = { objectId: spare.objectId, objectLabel: 'renamed' };
  await hsm.destroy(spare);
  await hsm.generate({ algorithm: 'ES256', rsaBits: 0 }, renamed);
  await subject.revoke(spare.id);
  await serve(MINUTE);
  expect(logged('destruction.failed')).toMatchObject([{ message: expect.stringContaining('"renamed"') }]);
  expect((await get(spare)).destroyedAt).toBeNull();
  await hsm.destroy(renamed);
  await serve(MINUTE);
  expect((await get(spare)).destroyedAt).not.toBeNull();
  expect(logged('key.absent')).toMatchObject([{ key_id: spare.id }]);
});

test('a key is not recorded as destroyed on the wrong token', async () => {
  const { subject, token, first, restart, get, logged } = await start({ destroyAfter: MINUTE });
  const spare = await subject.create();
  await subject.revoke(spare.id);
  subject.token = await openSoftHsmToken(tempDir(), 'test');
  await restart(MINUTE);
  expect(logged('destruction.failed')).toMatchObject([{ message: expect.stringContaining('--pkcs11') }]);
  expect((await get(spare)).destroyedAt).toBeNull();
  subject.token = token;
  await restart(0);
  expect((await get(spare)).destroyedAt).not.toBeNull();
  expect(await objectsIn(token)).toEqual(halvesOf([first.objectId]));
});

test('stopping does not wait out a key generation, and the next start removes what it left', async () => {
  const { subject, token, faults, first, restart } = await start();
  await subject.configure({ rotationPeriod: DAY });
  faults.pause('C_GenerateKeyPair', 'after');
  void subject.tick();
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  await subject.configure({ rotationPeriod: null });
  subject.service.hsm.options.timeout = 100;
  await restart(0);
  expect(await objectsIn(token)).toEqual(halvesOf([first.objectId]));
});

test.each(['made', 'only saw'])(
  'a key that this process %s is spared when a fail-over keeps its intent and loses the key',
  async (how) => {
    const { subject, clock, serve, restart, logged } = await start();
    const { id, kid, objectId } = await subject.create();
    if (how !== 'made') await restart(0);
    const { store } = subject.service;
    await raw(subject.database, `delete from signing_keys where id = '${id}'`);
    const times = { createdAt: clock.now(), expiresAt: clock.now(), abandonedAt: null };
    await store.write((transaction) =>
      transaction.addIntent({ id, keySetId: 'default', owner: 'gone', pid: 1, ...times }),
    );
    await serve(MINUTE);
    expect(logged('key.orphaned')).toMatchObject([{ object_id: objectId }]);
    const adoption = { label: '', objectId, kid: '', algorithm: undefined, retired: false };
    expect((await adoptKey(subject.service, 'default', adoption, systemAuthor('dev'))).key.kid).toBe(kid);
  },
);
