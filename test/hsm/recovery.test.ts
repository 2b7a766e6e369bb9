import pkcs11js from 'pkcs11js';
import { beforeEach, expect, test } from 'vitest';
import { KeyturnError } from '../../src/core/errors.js';
import type { HsmOptions } from '../../src/hsm/options.js';
import type { HsmKey } from '../../src/hsm/protocol.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { isRunning } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { started, type TestHsm } from './support.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'recovery'));
beforeEach(() => faults.heal());

async function signing(options?: Partial<HsmOptions>, algorithm: 'ES256' | 'RS256' | 'EdDSA' = 'ES256') {
  const hsm = await started(faults, options);
  const key = await hsm.newKey(algorithm);
  await hsm.signVerified(key);
  return { hsm, key };
}

function logged({ events }: TestHsm, name: string) {
  return events.filter(({ event }) => event === name).map(({ message }) => message);
}

test('a dead handle is met by finding the key again, with no login', async () => {
  const { hsm, key } = await signing();
  const logins = faults.count('C_Login');
  faults.fail('C_SignInit', 'CKR_KEY_HANDLE_INVALID');
  await hsm.signMany(key, 20);
  expect(faults.count('C_Login')).toBe(logins);
});

test.each([
  ['lost sessions', () => faults.loseSessions()],
  ['a logout', () => faults.logOut()],
  ['a device error', () => faults.fail('C_Sign', 'CKR_DEVICE_ERROR')],
])('%s: one new login in the same host, and the interrupted signature is made', async (_, inject) => {
  const { hsm, key } = await signing();
  const logins = faults.count('C_Login');
  inject();
  await hsm.signVerified(key);
  expect(faults.count('C_Login')).toBe(logins + 1);
  expect(hsm.status).toMatchObject({ state: 'ready', restarts: 0 });
});

test('sessions that cannot be reopened lead to a new host', async () => {
  const { hsm, key } = await signing();
  const { hostPid } = hsm;
  faults.fail('C_OpenSession', 'CKR_GENERAL_ERROR');
  faults.loseSessions();
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
  expect(hsm.status.restarts).toBe(1);
  expect(isRunning(hostPid)).toBe(false);
});

test('a session stuck in an operation is replaced', async () => {
  const { hsm, key } = await signing();
  faults.fail('C_FindObjectsInit', 'CKR_OPERATION_ACTIVE');
  expect(await hsm.inspect(key)).toMatchObject({ publicKey: key.publicKey });
});

test('an idle token that goes away is noticed with no call', async () => {
  const { hsm } = await signing();
  faults.remove();
  await expect.poll(() => hsm.status.state).toBe('unavailable');
  await expect(hsm.list()).rejects.toMatchObject({ code: 'unavailable' });
  faults.restore();
  await expect.poll(() => hsm.status.state).toBe('ready');
});

test('a signature that always crashes the module ends in a refusal', async () => {
  const { hsm, key } = await signing();
  faults.crash('C_Sign', -1);
  expect(await hsm.outcome(key)).toBe('unavailable');
  expect(logged(hsm, 'hsm.recovering')[0]).toContain('SIGSEGV');
  faults.heal();
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
});

test.each([
  ['C_GenerateKeyPair', (hsm: TestHsm) => hsm.newKey()],
  ['C_DestroyObject', (hsm: TestHsm, spare: HsmKey) => hsm.destroy(spare)],
] as const)('a %s that keeps crashing the module is held back, and then tried again', async (call, work) => {
  const { hsm, key } = await signing();
  const spare = await hsm.newKey();
  const attempt = () =>
    work(hsm, spare).then(
      () => 'done',
      ({ message }) => message,
    );
  faults.crash(call, -1);
  await expect.poll(attempt).toMatch(/SIGSEGV.*held back/);
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
  faults.heal();
  await expect.poll(attempt).toBe('done');
});

test('keys whose check keeps crashing the module are held back, and the others sign', async () => {
  const { hsm, key } = await signing();
  const [active, standby] = [await hsm.newKey('RS256'), await hsm.newKey('RS256')];
  for (const each of [active, standby]) await hsm.prove(each);
  faults.set({ crashesOnMechanism: pkcs11js.CKM_RSA_PKCS });
  faults.loseSessions();
  hsm.need([active, standby, key]);
  const state = async () => [hsm.problemWith(active), hsm.problemWith(standby), await hsm.outcome(key)];
  const held = expect.stringMatching(/SIGSEGV.*held back/);
  await expect.poll(state).toEqual([held, held, 'signed']);
  faults.heal();
  await expect.poll(state, { timeout: 90_000 }).toEqual([undefined, undefined, 'signed']);
});

test('new keys whose check keeps crashing the module hold back the making of that kind alone', async () => {
  const { hsm, key } = await signing();
  hsm.need([key]);
  faults.set({ crashesOnMechanism: pkcs11js.CKM_RSA_PKCS });
  const attempt = () =>
    hsm
      .newKey('RS256')
      .then((made) => hsm.prove(made))
      .catch(({ message }) => message);
  await expect.poll(attempt).toMatch(/SIGSEGV.*making RS256 keys of 2048 bits is held back/);
  faults.heal();
  await hsm.signVerified(await hsm.newKey('RS256', 3072));
  await expect.poll(attempt).toBeUndefined();
});

test('no key is held back for crashes that every key meets', async () => {
  const { hsm, key } = await signing();
  const keys = [key, await hsm.newKey()];
  faults.crash('C_Sign', -1);
  process.kill(hsm.hostPid, 'SIGKILL');
  await expect.poll(() => hsm.status.restarts).toBeGreaterThanOrEqual(1);
  hsm.need(keys);
  await expect.poll(() => hsm.status.restarts).toBeGreaterThanOrEqual(6);
  faults.heal();
  await expect.poll(() => Promise.all(keys.map((each) => hsm.outcome(each)))).toEqual(['signed', 'signed']);
  expect(logged(hsm, 'key.check_failed').join()).not.toContain('held back');
});

test('a signature whose key must be found again does not wait out a key generation', async () => {
  const { hsm, key } = await signing();
  faults.pause('C_GenerateKeyPair');
  const making = hsm.newKey();
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  hsm.options.timeout = 3000;
  faults.fail('C_SignInit', 'CKR_KEY_HANDLE_INVALID');
  await expect(hsm.signVerified(key)).rejects.toThrow('busy');
  faults.resume('C_GenerateKeyPair');
  await making;
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
});

test.each(['RS256', 'EdDSA', 'ES256'] as const)(
  'a corrupt %s signature is made again, and logged',
  async (algorithm) => {
    const { hsm, key } = await signing({ verifyAll: algorithm === 'ES256' }, algorithm);
    const burst = hsm.signMany(key, 100);
    await hsm.signVerified(key);
    faults.set({ corruptSignatures: 1 });
    await Promise.all([burst, hsm.signMany(key, 20)]);
    expect(logged(hsm, 'key.sign_failed')).toEqual([expect.stringContaining('does not match')]);

    faults.set({ corruptSignatures: -1 });
    expect(await hsm.outcome(key)).toBe('failed_precondition');
    faults.heal();
    await expect.poll(() => hsm.outcome(key)).toBe('signed');
  },
);

test('a token that turns faulty in a burst of ES256 lets no bad signature out', async () => {
  const { hsm, key } = await signing();
  for (let round = 0; round < 5; round++) {
    const calls = faults.count('C_Sign');
    const burst = Promise.all(Array.from({ length: 3000 }, () => hsm.outcome(key)));
    await expect.poll(() => faults.count('C_Sign'), { interval: 1 }).toBeGreaterThan(calls + 100);
    faults.set({ corruptSignatures: -1 });
    const expected = ['signed', 'failed_precondition', 'unavailable'];
    expect((await burst).filter((outcome) => !expected.includes(outcome))).toEqual([]);
    faults.heal();
    await expect.poll(() => hsm.outcome(key)).toBe('signed');
  }
});

test('claims that are too long for the token fail their own call, and start no recovery', async () => {
  const { hsm, key } = await signing({}, 'EdDSA');
  faults.fail('C_Sign', 'CKR_DATA_LEN_RANGE');
  const outcomes = await Promise.all(Array.from({ length: 10 }, () => hsm.outcome(key)));
  expect(outcomes.sort()).toEqual(['invalid_argument', ...Array(9).fill('signed')]);
  expect([...logged(hsm, 'key.sign_failed'), ...logged(hsm, 'hsm.recovering')]).toEqual([]);
});

test('a full token refuses a key, and signing goes on', async () => {
  const { hsm, key } = await signing();
  faults.fail('C_GenerateKeyPair', 'CKR_DEVICE_MEMORY');
  await expect(hsm.newKey()).rejects.toThrow('CKR_DEVICE_MEMORY');
  await hsm.signVerified(key);
  expect(logged(hsm, 'hsm.recovering')).toEqual([]);
});

test('a key generation holds up no signature', async () => {
  const { hsm, key } = await signing();
  faults.pause('C_GenerateKeyPair');
  const making = hsm.newKey();
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  await hsm.signMany(key, 20);
  faults.resume('C_GenerateKeyPair');
  await hsm.signVerified(await making);
});

test.each(['recovery', 'closing'])(
  '%s waits one time-out for a key generation, and no more',
  async (what) => {
    const { hsm, key } = await signing();
    faults.hang('C_GenerateKeyPair');
    const making = hsm.newKey().catch(({ code }) => code);
    await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
    // Lowered only now, so that the generation's own time-out cannot be what ends it.
    hsm.options.timeout = 1000;
    if (what === 'closing') await hsm.close();
    else {
      faults.fail('C_Sign', 'CKR_DEVICE_ERROR');
      await expect.poll(() => hsm.outcome(key)).toBe('signed');
    }
    expect(await making).toBe('unavailable');
  },
);

test('a full queue refuses, and work that nobody waits for never reaches the token', async () => {
  const { hsm, key } = await signing({ maxQueue: 6 });
  const signs = faults.count('C_Sign');
  let gone: KeyturnError | undefined = undefined;
  const calls = Array.from({ length: 8 }, () =>
    hsm.signVerified(key, { gone: () => gone }).catch(({ code }) => code),
  );
  gone = new KeyturnError('canceled', 'the caller has gone');
  expect(await Promise.all(calls)).toEqual([
    ...Array(6).fill('canceled'),
    ...Array(2).fill('resource_exhausted'),
  ]);
  expect(faults.count('C_Sign')).toBe(signs);
});

test('closing lets the signatures in the token finish, then finalises the module', async () => {
  const { hsm, key } = await signing();
  const finalised = faults.count('C_Finalize');
  faults.pause('C_Sign');
  const underWay = hsm.signVerified(key);
  await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
  const closed = hsm.close();
  faults.resume('C_Sign');
  await Promise.all([underWay, closed]);
  expect(faults.count('C_Finalize')).toBe(finalised + 1);
  expect(await hsm.outcome(key)).toBe('unavailable');
});
