import pkcs11js from 'pkcs11js';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { readPrivateKey } from './raw.js';
import { started } from './support.js';

const token = await openSoftHsmToken(tempDir(), 'dialects');
const faults = new FaultModule(token);
beforeEach(() => faults.heal());

test('raw points and padded moduli give the same public keys as the usual forms', async () => {
  const hsm = await started(faults);
  for (const algorithm of ['RS256', 'ES256', 'ES384', 'ES512', 'EdDSA'] as const) {
    faults.set({ rawPoints: true, paddedModuli: true });
    const key = await hsm.newKey(algorithm);
    await hsm.signVerified(key);
    faults.heal();
    expect((await hsm.inspect(key)).publicKey).toEqual(key.publicKey);
  }
});

test('signatures that lose their leading zeros get them back', async () => {
  faults.set({ shortSignatures: true });
  const hsm = await started(faults);
  for (const [algorithm, width, zeros] of [
    ['ES512', 132, [0, 66]],
    ['RS256', 256, [0]],
  ] as const) {
    const key = await hsm.newKey(algorithm);
    const signatures: Buffer[] = [];
    while (!signatures.some((signature) => zeros.every((index) => signature[index] === 0))) {
      signatures.push(...(await hsm.signMany(key, 20)));
    }
    expect(new Set(signatures.map(({ length }) => length))).toEqual(new Set([width]));
  }
});

test('a token that refuses read-only sessions, and needs no login and fails one', async () => {
  faults.set({ refuseReadOnly: true, noLogin: true });
  const logins = faults.count('C_Login');
  const hsm = await started(faults, { uri: { ...faults.uri, pinFile: undefined } });
  const key = await hsm.newKey();
  expect(await hsm.outcome(key)).toBe('signed');
  expect(faults.count('C_Login')).toBe(logins);
  await hsm.close();
  expect(readPrivateKey(token, key)).toMatchObject({ PRIVATE: false, SENSITIVE: true, EXTRACTABLE: false });
});

test('a token that needs a login never gets a key that is not private', async () => {
  const hsm = await started(faults);
  faults.fail('C_GenerateKeyPair', 'CKR_USER_NOT_LOGGED_IN');
  await expect(hsm.newKey()).rejects.toThrow('CKR_USER_NOT_LOGGED_IN');
});

test('a token that is write-protected until the login makes keys, and one that stays so signs', async () => {
  faults.set({ writeProtectedUntilLogin: true });
  const hsm = await started(faults, { sessions: 1 });
  const key = await hsm.newKey();
  faults.set({ writeProtected: true });
  faults.loseSessions();
  await hsm.signVerified(key);
  await expect(hsm.newKey()).rejects.toThrow('CKR_SESSION_READ_ONLY');
});

test.each([
  [{ hiddenSessionLimit: 2 }, 2],
  [{ hiddenSessionLimit: 1 }, 1],
  [{ statedSessionLimit: 2 }, 2],
])('with %o it signs and makes keys on %i sessions', async (dialect, sessions) => {
  faults.set(dialect);
  const hsm = await started(faults);
  const key = await hsm.newKey();
  const [signatures] = await Promise.all([hsm.signMany(key, 200), hsm.newKey(), hsm.list()]);
  expect(signatures).toHaveLength(200);
  expect(hsm.status).toMatchObject({ sessions, restarts: 0 });
});

test('an attribute that the token does not know is left out, and the other uses stay denied', async () => {
  faults.set({ refuseAttribute: pkcs11js.CKA_SIGN_RECOVER });
  const hsm = await started(faults);
  const key = await hsm.newKey('RS256');
  await hsm.signVerified(key);
  await hsm.close();
  expect(readPrivateKey(token, key)).toMatchObject({ SIGN: true, DECRYPT: false, UNWRAP: false });
});

test('what the token cannot make is refused by name, and leaves nothing', async () => {
  faults.set({ unlistedPss: true });
  const hsm = await started(faults);
  const before = await hsm.list();
  const refused = (pattern: RegExp) => ({
    code: 'failed_precondition',
    message: expect.stringMatching(pattern),
  });
  expect(hsm.status.token?.algorithms).not.toContain('PS256');
  await expect(hsm.newKey('PS256')).rejects.toMatchObject(refused(/PS256.*lacks the mechanism/));
  faults.fail('C_GenerateKeyPair', 'CKR_CURVE_NOT_SUPPORTED');
  await expect(hsm.newKey('ES512')).rejects.toMatchObject(refused(/ES512.*CKR_CURVE_NOT_SUPPORTED/));
  faults.set({ choosesId: true });
  await expect(hsm.newKey()).rejects.toMatchObject(refused(/chose its own CKA_ID.*adopt/));
  faults.set({ choosesId: false, extractableKeys: true });
  await expect(hsm.newKey()).rejects.toMatchObject(refused(/extractable/));
  expect(await hsm.list()).toHaveLength(before.length);
});

test('a key from another process is found by initialising the module again', async () => {
  faults.set({ staleObjects: true });
  const hsm = await started(faults);
  const other = await started(token);
  const key = await other.newKey();
  await other.close();
  expect(await hsm.outcome(key)).toBe('failed_precondition');
  hsm.need([key]);
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
  expect(hsm.status.restarts).toBe(1);
});

test('a key that stays missing does not delay the search for a new one', async () => {
  faults.set({ staleObjects: true });
  const [hsm, other] = [await started(faults), await started(token)];
  const lost = await other.newKey();
  await other.destroy(lost);
  hsm.need([lost]);
  // The search backs off by this clock, so each minute that it skips brings the next restart.
  const now = performance.now.bind(performance);
  let skipped = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + skipped);
  onTestFinished(() => clock.mockRestore());
  await expect
    .poll(() => ((skipped += 60_000), hsm.status.restarts), { timeout: 90_000 })
    .toBeGreaterThanOrEqual(5);
  await expect.poll(() => hsm.status.state).toBe('ready');
  const key = await other.newKey();
  await other.close();
  hsm.need([lost, key]);
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
});
