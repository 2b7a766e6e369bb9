import { spawn } from 'node:child_process';
import { once } from 'node:events';
import pkcs11js from 'pkcs11js';
import { beforeEach, expect, onTestFinished, test } from 'vitest';
import { ALGORITHM_NAMES } from '../../src/core/algorithms.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { CLI, environment, keyturn } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { uriOf } from '../support/server.js';
import { objectsIn } from '../support/token-tools.js';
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
const NO_RSA = { lacksMechanism: pkcs11js.CKM_RSA_PKCS };
beforeEach(() => faults.heal());

test('reports the token, its key pairs and each algorithm, and leaves nothing behind', async () => {
  const { code, stdout, stderr } = await doctor();
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toMatch(/^Token +clinic\nDevice +SoftHSM project/);
  expect(stdout).toMatch(/^P-384 +abcd +old key\\u001b\[2J$/m);
  expect(stdout.match(/^\w+(?= +ok$)/gm)).toEqual(ALGORITHM_NAMES);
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
  });
});

test('a token that signs wrongly fails', async () => {
  faults.set({ ...NO_RSA, corruptSignatures: 1 });
  const { code, stdout, stderr } = await doctor();
  expect({ code, stderr }).toEqual({ code: 1, stderr: 'keyturn: the token failed with PS256\n' });
  expect(stdout).toMatch(/^PS256 +failed .*does not match/m);
  expect(await objectsIn(token)).toHaveLength(2);
});

test('a token that makes no key fails, and points to Adopt', async () => {
  faults.fail('C_GenerateKeyPair', 'CKR_CURVE_NOT_SUPPORTED', -1);
  expect(await doctor()).toMatchObject({ code: 1, stderr: expect.stringContaining('adopt it') });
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
