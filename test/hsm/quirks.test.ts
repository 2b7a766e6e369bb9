import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { objectNameFor } from '../../src/hsm/hsm.js';
import { importKey } from '../../src/hsm/importer.js';
import { publicKeyOf } from '../../src/hsm/key-objects.js';
import type { ImportArgs } from '../../src/hsm/protocol.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule, type Call, type Dialect } from '../support/fault-module.js';
import { generatePair } from '../support/token-tools.js';
import { labelsIn, readPrivateKey } from './raw.js';
import { hsmFor, started } from './support.js';

const token = await openSoftHsmToken(tempDir(), 'quirks');
const faults = new FaultModule(token);
beforeEach(() => faults.heal());

async function callsOf(call: Call, work: () => Promise<unknown>) {
  const before = faults.count(call);
  await work();
  return faults.count(call) - before;
}

const YUBIHSM = { unwrapMakesWrapKey: true, curveByName: true, noSearchByType: true, shortIdsOnly: true };
const NETHSM = { labelIsId: true, searchesByIdAlone: true, loginPerSession: true };

describe.each<[string, Dialect, ('RS256' | 'PS384' | 'ES512' | 'EdDSA')[]]>([
  ['a TPM', { hashingOnly: true, shortPointHeader: true, holdsUsedKeys: true }, ['RS256', 'ES512']],
  [
    'a token that lists no digest mechanism',
    { hashingOnly: true, unlistedDigestMechanisms: true },
    ['PS384', 'ES512'],
  ],
  ['NSS', { exactOutput: true }, ['EdDSA']],
  ['a YubiHSM under another name', YUBIHSM, ['RS256', 'EdDSA']],
  ['a NetHSM', NETHSM, ['ES512']],
  ['a NetHSM that takes only text for an id', { ...NETHSM, textIdsOnly: true }, ['ES512']],
])('with the quirks of %s', (_, dialect, algorithms) => {
  test('keys are made, sign and are destroyed; each quirk is learnt once, and nothing is left', async () => {
    faults.set(dialect);
    const before = labelsIn(token);
    const hsm = await started(faults);
    for (const algorithm of algorithms) {
      const key = await hsm.newKey(algorithm);
      await hsm.prove(key);
      expect(await callsOf('C_SignInit', () => hsm.prove(key).then(() => hsm.signMany(key, 30)))).toBe(31);
      expect(await hsm.inspect({ objectId: key.objectId })).toMatchObject({ objectLabel: key.objectLabel });

      // As when a Create fails after its key was made.
      const asked = objectNameFor(randomUUID());
      const generate = () => hsm.generate({ algorithm, rsaBits: 2048 }, asked);
      expect(await callsOf('C_GenerateKeyPair', generate)).toBe(1);
      expect(await hsm.discard(asked)).toBe(true);
      expect(await hsm.destroy(key)).toBe(true);
    }
    expect(hsm.status.restarts).toBe(dialect.holdsUsedKeys ? algorithms.length : 0);
    await hsm.close();
    expect(labelsIn(token)).toEqual(before);
  });
});

test("Yubico's module is never asked for what would be a wrap key", async () => {
  faults.set({ unwrapMakesWrapKey: true, namedYubico: true });
  const hsm = await started(faults);
  expect(await callsOf('C_GenerateKeyPair', () => hsm.newKey('RS256'))).toBe(1);
});

test('a quirk of one kind of key weakens no other', async () => {
  faults.set({ unwrapMakesWrapKey: true });
  const hsm = await started(faults);
  await hsm.newKey('RS256');
  const key = await hsm.newKey('ES256');
  await hsm.close();
  expect(readPrivateKey(token, key)).toMatchObject({ UNWRAP: false, DECRYPT: false, DERIVE: false });
});

test('a key that allows only a hashing mechanism signs with it, and is refused by name for the others', async () => {
  await generatePair(token, 'narrow', '77', 'rsa:2048', '--allowed-mechanisms', 'SHA256-RSA-PKCS');
  const hsm = await started(faults);
  const key = {
    ...(await hsm.inspect({ objectLabel: 'narrow' })),
    id: 'narrow',
    algorithm: 'RS256' as const,
  };
  await hsm.signMany(key, 10);
  await expect(hsm.prove({ ...key, algorithm: 'PS256' })).rejects.toMatchObject({
    code: 'failed_precondition',
    message: expect.stringMatching(/will not sign PS256.*CKM_RSA_PKCS_PSS or CKM_SHA256_RSA_PKCS_PSS/),
  });
});

test('a token that makes no keys signs PSS without listing it', async () => {
  const key = await (await started(token)).newKey('PS256');
  faults.set({ unlistedPss: true, cannotGenerate: true });
  const hsm = await started(faults);
  expect(hsm.status.token?.algorithms).toContain('PS256');
  await hsm.signVerified(key);
});

test("a search that passes over the label destroys no other's key", async () => {
  faults.set({ searchesByIdAlone: true });
  const hsm = await started(faults);
  const key = await hsm.newKey();
  await expect(hsm.destroy({ ...key, objectLabel: 'former' })).rejects.toThrow('still has a private key');
  await hsm.prove(key);
});

test('a token that knows no certificates has its keys adopted', async () => {
  faults.set({ noCertificates: true });
  const hsm = await started(faults);
  const { objectId, publicKey } = await hsm.newKey();
  expect(await hsm.inspect({ objectId })).toMatchObject({ publicKey });
});

test('a token that is slow to list its objects is not taken for a hung one', async () => {
  const hsm = await started(faults, { timeout: 6000 });
  const { objectId } = await hsm.newKey();
  faults.set({ endlessCertificates: true });
  await hsm.inspect({ objectId });
  expect(hsm.status.restarts).toBe(0);
});

function newImport(objectId: string, objectLabel: string): ImportArgs {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return {
    objectId,
    objectLabel,
    algorithm: 'ES256',
    publicKey: publicKeyOf(pair.publicKey)!,
    pkcs8: pair.privateKey.export({ type: 'pkcs8', format: 'der' }).toString('base64'),
    methods: ['creation'],
  };
}

test('an import that is repeated while the token logs out destroys nothing', async () => {
  const args = newImport('a1b2c3', 'in use');
  const hsm = await started(faults);
  await importKey(hsm, args);
  faults.logOut();
  const refusal = await importKey(hsm, args).catch((error) => error.message);
  await hsm.prove({ ...args, id: 'in use' });
  expect(refusal).toContain('already has');
});

test('a failed import names a key that the token kept under a label of its own, and leaves it', async () => {
  const hsm = await started(faults);
  const write = hsm.importKey.bind(hsm);
  vi.spyOn(hsm, 'importKey').mockImplementationOnce(async (args) => {
    await write({ ...args, objectLabel: 'relabelled' });
    throw new Error('the answer was lost');
  });
  await expect(importKey(hsm, newImport('d4e5f6', 'asked for'))).rejects.toThrow(
    /the answer was lost.*may be in the token.*relabelled/,
  );
  expect(await hsm.list({ objectId: 'd4e5f6' })).toMatchObject([{ objectLabel: 'relabelled' }]);
});

test('a vague error of a token that is no TPM restarts nothing', async () => {
  const hsm = await started(faults);
  const key = await hsm.newKey();
  faults.fail('C_Sign', 'CKR_GENERAL_ERROR', -1);
  await expect(hsm.prove(key)).rejects.toThrow('CKR_GENERAL_ERROR');
  expect(hsm.status.restarts).toBe(0);
});

test('a vague error that passes does not have the claims sent to the token', async () => {
  const hsm = await started(faults);
  const key = await hsm.newKey('RS256');
  const CKM_SHA256_RSA_PKCS = 0x40;
  faults.set({ crashesOnMechanism: CKM_SHA256_RSA_PKCS });
  faults.fail('C_SignInit', 'CKR_FUNCTION_FAILED');
  await hsm.prove(key);
  await hsm.signVerified(key);
  expect(hsm.status.restarts).toBe(0);
});

test('a restart that does not free a key is not repeated', async () => {
  const hsm = await started(faults);
  const key = await hsm.newKey();
  faults.fail('C_DestroyObject', 'CKR_FUNCTION_FAILED', -1);
  for (let round = 0; round < 3; round++)
    await expect(hsm.destroy(key)).rejects.toThrow('CKR_FUNCTION_FAILED');
  expect(hsm.status.restarts).toBe(1);
});

test('CKR_USER_TYPE_INVALID at the first login is an outage, and the PIN is tried again', async () => {
  faults.fail('C_Login', 'CKR_USER_TYPE_INVALID');
  const hsm = hsmFor(faults);
  expect((await hsm.start())?.data).toMatchObject({
    kind: 'connection',
    message: expect.stringContaining('out of reach'),
  });
  await expect.poll(() => hsm.status.state).toBe('ready');
});

test('an idle token is asked only about its session, and has one key sign every five minutes', async () => {
  faults.fail('C_GenerateRandom', 'CKR_FUNCTION_REJECTED', -1);
  const hsm = await started(faults);
  const keys = [await hsm.newKey(), await hsm.newKey()];
  for (const key of keys) await hsm.prove(key);
  hsm.need(keys);
  const costly = ['C_GenerateRandom', 'C_Sign', 'C_FindObjectsInit', 'C_GetTokenInfo'] as const;
  const counts = () => costly.map((call) => faults.count(call));
  const [before, pings] = [counts(), faults.count('C_GetSessionInfo')];
  await expect.poll(() => faults.count('C_GetSessionInfo')).toBeGreaterThan(pings + 1);
  expect(counts()).toEqual(before);

  // The device is gone, though the module still answers for its sessions.
  faults.fail('C_Sign', 'CKR_DEVICE_ERROR', -1);
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 5 * 60_000);
  onTestFinished(() => clock.mockRestore());
  await expect.poll(() => hsm.problemWith(keys[0])).toContain('CKR_DEVICE_ERROR');
  faults.heal();
  await expect.poll(() => hsm.problemWith(keys[0])).toBeUndefined();
});
