import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { CLASSICAL_ALGORITHMS } from '../../src/core/keys/algorithms.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { CLI, environment, keyturn } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { uriOf } from '../support/server.js';
import { generatePair, objectsIn } from '../support/token-tools.js';
import { TestHsm } from './support.js';

const token = await openSoftHsmToken(tempDir(), 'clinic');
const faults = new FaultModule(token);
const ARGS = ['doctor', '--pkcs11', uriOf(faults), '--hsm-sessions', '2'];
const doctor = (...args: string[]) => keyturn([...ARGS, ...args], { env: faults.env });

const resident = { objectId: 'abcd', objectLabel: 'old key\x1b[2J' };
const hsm = new TestHsm(token);
await hsm.start();
await hsm.generate({ algorithm: 'ES384', rsaBits: 0 }, resident);
await hsm.close();

/** Makes a run quick. */
const NO_RSA = { lacksMechanism: -1 };
beforeEach(() => faults.heal());

test('reports the token, its key pairs and each algorithm, and leaves nothing behind', async () => {
  const { code, stdout, stderr } = await doctor();
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toMatch(/^Token +clinic\nDevice +SoftHSM project/);
  expect(stdout).toMatch(/^P-384 +abcd +old key\\u001b\[2J$/m);
  expect(stdout.match(/^\w+(?= +ok$)/gm)).toEqual(CLASSICAL_ALGORITHMS);
  expect(stdout).toMatch(/^ML-DSA-44 +unsupported .*\n +it needs CKM_ML_DSA_KEY_PAIR_GEN, and CKM_ML_DSA$/m);
  expect(await objectsIn(token)).toHaveLength(2);
});

test('--json tells an algorithm that the token lacks, which is no failure', async () => {
  faults.set(NO_RSA);
  const { code, stdout } = await doctor('--json');
  const report = JSON.parse(stdout);
  expect(code).toBe(0);
  expect(report).toMatchObject({
    ok: true,
    token: { label: 'clinic', sessions: 2, session_limit: 0 },
    keys: [{ type: 'P-384', object_id: 'abcd', object_label: resident.objectLabel }],
  });
  expect(report.algorithms).toContainEqual({ algorithm: 'ES256', result: 'ok' });
  expect(report.algorithms[0]).toEqual({
    algorithm: 'RS256',
    result: 'unsupported',
    message: 'the token cannot make a key for RS256 (it lacks the mechanism)',
    needs: 'CKM_RSA_PKCS_KEY_PAIR_GEN',
  });
});

test('a token that signs wrongly fails', async () => {
  faults.set({ ...NO_RSA, corruptSignatures: 1 });
  const { code, stdout, stderr } = await doctor();
  expect({ code, stderr }).toEqual({ code: 1, stderr: 'keyturn: the token failed with ES256\n' });
  expect(stdout).toMatch(/^ES256 +failed .*does not match.*\n +it needs to make signatures that verify/m);
  expect(await objectsIn(token)).toHaveLength(2);
});

test('a token that makes no key fails, and points to Adopt', async () => {
  faults.fail('C_GenerateKeyPair', 'CKR_CURVE_NOT_SUPPORTED', -1);
  expect(await doctor()).toMatchObject({ code: 1, stderr: expect.stringContaining('adopt it') });
});

test('a right that is missing is named', async () => {
  faults.fail('C_GenerateKeyPair', 'CKR_FUNCTION_REJECTED', -1);
  expect((await doctor()).stdout).toContain('it needs to give this user the right to generate key pairs');
});

test.each([resident.objectLabel, 'AB:CD', 'pkcs11:token=clinic;id=%ab%cd'])(
  '--key %j checks a token that makes no keys, and changes nothing',
  async (name) => {
    faults.set({ cannotGenerate: true });
    const changes = () => faults.count('C_GenerateKeyPair') + faults.count('C_DestroyObject');
    const before = changes();
    const { code, stdout } = await doctor('--json', '--key', name);
    expect([code, JSON.parse(stdout).algorithms]).toEqual([0, [{ algorithm: 'ES384', result: 'ok' }]]);
    expect(changes()).toBe(before);
  },
);

test('--key says what a key that may not sign needs, and when there is no such key', async () => {
  expect(await doctor('--key', 'absent')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('names no private key'),
  });
  faults.fail('C_SignInit', 'CKR_FUNCTION_REJECTED', -1);
  const { code, stdout, stderr } = await doctor('--key', 'abcd');
  expect(code).toBe(1);
  expect(stdout + stderr).toContain(
    'it needs to let the key sign (CKA_SIGN) with CKM_ECDSA or CKM_ECDSA_SHA384',
  );
});

test('--key fails a key that Adopt would refuse', async () => {
  const own = await openSoftHsmToken(tempDir(), 'weak');
  await generatePair(own, 'weak', '01', 'rsa:1024');
  const { code, stderr } = await keyturn(['doctor', '--pkcs11', uriOf(own), '--key', 'weak'], {
    env: own.env,
  });
  expect([code, stderr]).toEqual([1, expect.stringContaining('RSA of 1024 bits')]);
});

test('a token that is away exits 1, and a PIN on its final try 78', async () => {
  faults.remove();
  expect(await doctor()).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('no token') });
  faults.heal();
  faults.set({ pinTries: 1 });
  expect(await doctor()).toMatchObject({
    code: 78,
    stdout: '',
    stderr: expect.stringContaining('final try'),
  });
});

test('Ctrl-C with a trial key in the token destroys it', async () => {
  faults.pause('C_GenerateKeyPair', 'after');
  const child = spawn(process.execPath, [CLI, ...ARGS], { env: environment(faults.env), detached: true });
  onTestFinished(() => void child.kill('SIGKILL'));
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  // A terminal signals the whole group.
  process.kill(-child.pid!, 'SIGINT');
  await once(child.stderr, 'data');
  faults.resume('C_GenerateKeyPair');
  expect(await once(child, 'exit')).toEqual([130, null]);
  expect(await objectsIn(token)).toHaveLength(2);
});

test('a key that cannot be destroyed is named, and no more are made', async () => {
  faults.fail('C_DestroyObject', 'CKR_GENERAL_ERROR', -1);
  const { code, stderr } = await doctor();
  expect(code).toBe(1);
  expect(stderr).toMatch(/keyturn-doctor-[0-9a-f]{24} may still be in the token/);
  expect(await objectsIn(token)).toHaveLength(4);
});
