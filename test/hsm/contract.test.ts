import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { ALGORITHMS, CLASSICAL_ALGORITHMS } from '../../src/core/keys/algorithms.js';
import { rsaBitsOf } from '../../src/core/keys/jwk.js';
import { objectNameFor } from '../../src/hsm/hsm.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { nssToken, RemoteToken } from './devices.js';
import { readPrivateKey } from './raw.js';
import { started, TestHsm, type Device } from './support.js';

const remote = await RemoteToken.open();
afterAll(() => remote.cut());

const DEVICES: [name: string, device: Device, sessions: number][] = [
  ['SoftHSM', await openSoftHsmToken(tempDir(), 'Clés de prod ü'), 3],
  ['SoftHSM behind p11-kit', remote, 1],
  ['NSS softokn', nssToken(), 3],
];

describe.each(DEVICES)('%s', (name, device, sessions) => {
  const hsm = new TestHsm(device);
  beforeAll(async () => {
    const fault = await hsm.start();
    if (fault) throw fault;
    return () => hsm.close();
  });

  test('says what it is', () => {
    expect(hsm.status).toMatchObject({
      state: 'ready',
      sessions,
      token: { label: device.uri.attributes.token },
    });
  });

  test.each(CLASSICAL_ALGORITHMS)('%s signs, or is refused by name', async (algorithm) => {
    // Which of these a module has depends on its version.
    if (ALGORITHMS[algorithm].scheme === 'eddsa' && !hsm.status.token?.algorithms.includes(algorithm)) {
      expect(name).not.toBe('SoftHSM');
      await expect(hsm.newKey(algorithm)).rejects.toThrow(`cannot make a key for ${algorithm}`);
      return;
    }
    const key = await hsm.newKey(algorithm);
    await hsm.signMany(key, 10);
    const { objectId, objectLabel, publicKey } = key;
    const found = { objectId, objectLabel, publicKey, sensitive: true, extractable: false };
    expect(await hsm.inspect({ objectLabel })).toEqual(found);
    expect(await hsm.inspect({ objectId })).toEqual(found);
    expect(await hsm.list()).toContainEqual({ objectId, objectLabel, type: publicKey.crv ?? 'RSA' });
  });

  test('makes RSA keys of the size asked for', async () => {
    const key = await hsm.newKey('PS384', 3072);
    expect(rsaBitsOf(key.publicKey)).toBe(3072);
    expect(await hsm.signVerified(key)).toHaveLength(384);
  });

  test.each([
    ['RS256', ['PRIVATE_EXPONENT', 'PRIME_1', 'PRIME_2']],
    ['ES256', ['VALUE']],
  ] as const)('keeps an %s private key to itself, for signing alone', async (algorithm, secrets) => {
    const answers = readPrivateKey(device, await hsm.newKey(algorithm));
    expect(answers).toMatchObject({
      ...{ TOKEN: true, PRIVATE: true, SENSITIVE: true, EXTRACTABLE: false },
      ...{ SIGN: true, SIGN_RECOVER: false, DECRYPT: false, UNWRAP: false, DERIVE: false },
      ...{ makeExtractable: 'CKR_ATTRIBUTE_READ_ONLY', makeReadable: 'CKR_ATTRIBUTE_READ_ONLY' },
      ...Object.fromEntries(secrets.map((name) => [name, 'CKR_ATTRIBUTE_SENSITIVE'])),
    });
  });

  test('coordinates and signatures keep their width when they start with zero', async () => {
    // On P-521 every second number starts with a zero byte.
    const seen = new Set<string>();
    while (seen.size < 4) {
      const key = await hsm.newKey('ES512');
      const { x, y } = key.publicKey as { x: string; y: string };
      const signature = await hsm.signVerified(key);
      const [r, s] = [signature.subarray(0, 66), signature.subarray(66)];
      const numbers = { x: Buffer.from(x, 'base64url'), y: Buffer.from(y, 'base64url'), r, s };
      for (const [name, bytes] of Object.entries(numbers)) {
        expect(bytes).toHaveLength(66);
        if (bytes[0] === 0) seen.add(name);
      }
    }
  });

  test('signs with several keys at once while it makes and destroys others', async () => {
    const keys = [await hsm.newKey(), await hsm.newKey()];
    const churn = async () => {
      for (let round = 0; round < 3; round++) await hsm.destroy(await hsm.newKey());
    };
    await Promise.all([...keys.map((key) => hsm.signMany(key, 100)), churn()]);
    expect(hsm.events.filter(({ event }) => event === 'hsm.recovering')).toEqual([]);
  });

  test('destroys only what has both the id and the label, and does so twice without complaint', async () => {
    const [key, other] = [await hsm.newKey(), await hsm.newKey()];
    await expect(hsm.destroy({ ...key, objectLabel: other.objectLabel })).rejects.toThrow(
      `still has a private key with label "${key.objectLabel}"`,
    );
    await expect(hsm.destroy({ objectId: '', objectLabel: '' })).rejects.toThrow('needs both');
    await hsm.signVerified(key);
    await hsm.destroy(key);
    await hsm.destroy(key);
    await expect(hsm.inspect(key)).rejects.toMatchObject({ code: 'not_found' });
    await expect(hsm.signVerified(key)).rejects.toThrow('has no ES256 private key');
    await hsm.signVerified(other);
  });

  test('never signs with a key that is not the published one', async () => {
    const [key, other] = [await hsm.newKey(), await hsm.newKey()];
    await expect(hsm.signVerified({ ...key, publicKey: other.publicKey })).rejects.toThrow('does not match');
    await expect(hsm.prove({ ...key, algorithm: 'RS256' })).rejects.toThrow('has no RS256 private key');
  });

  test('refuses a label that fits two keys', async () => {
    const objectLabel = 'clé partagée';
    for (let count = 0; count < 2; count++) {
      await hsm.generate({ algorithm: 'ES256', rsaBits: 0 }, { ...objectNameFor(randomUUID()), objectLabel });
    }
    await expect(hsm.inspect({ objectLabel })).rejects.toThrow('is ambiguous');
  });

  test('signs again after its host process is killed', async () => {
    const key = await hsm.newKey();
    await hsm.signVerified(key);
    const { restarts } = hsm.status;
    process.kill(hsm.hostPid, 'SIGKILL');
    await expect.poll(() => hsm.outcome(key)).toBe('signed');
    expect(hsm.status.restarts).toBe(restarts + 1);
  });
});

test('a token whose socket is cut is unavailable, and comes back with the socket', async () => {
  const hsm = await started(remote);
  const key = await hsm.newKey();
  await hsm.signVerified(key);
  remote.cut();
  await expect.poll(() => hsm.status.state).toBe('unavailable');
  expect(await hsm.outcome(key)).toBe('unavailable');
  await remote.restore();
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
});
