import { randomBytes } from 'node:crypto';
import { compactVerify, importJWK } from 'jose';
import { ALGORITHM_NAMES, MIN_RSA_BITS, type AlgorithmName } from '../core/algorithms.js';
import { KeyturnError, messageOf } from '../core/errors.js';
import type { Hsm } from './hsm.js';
import type { HsmKey, ObjectName } from './protocol.js';

export interface Trial {
  algorithm: AlgorithmName;
  /** `unsupported`: the token declined to make the key. `failed`: it broke down, or its key did not work. */
  result: 'ok' | 'unsupported' | 'failed';
  message?: string;
  /** A trial key that may still be in the token. */
  leftover?: ObjectName;
}

/** Every trial key's label starts so. With its id, it fits a YubiHSM's 40 bytes. */
const TRIAL_PREFIX = 'keyturn-doctor-';

/** Verifies as a relying party would, with none of the host's code. */
async function signAndVerify(hsm: Hsm, key: HsmKey): Promise<void> {
  const parts = [{ alg: key.algorithm }, { sub: 'keyturn doctor', exp: 0 }];
  const input = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
  const signature = await hsm.sign(key, input, { flow: 'doctor', gone: () => undefined });
  await compactVerify(
    `${input}.${signature}`,
    await importJWK({ ...key.publicKey, crv: key.publicKey.crv }, key.algorithm),
  );
}

async function tryAlgorithm(hsm: Hsm, algorithm: AlgorithmName): Promise<Trial> {
  const id = randomBytes(12).toString('hex');
  const name = { objectId: id, objectLabel: TRIAL_PREFIX + id };
  let trial: Trial = { algorithm, result: 'ok' };
  let publicKey;
  try {
    publicKey = await hsm.generate({ algorithm, rsaBits: MIN_RSA_BITS }, name);
    await signAndVerify(hsm, { id, algorithm, publicKey, ...name });
  } catch (error) {
    const declined = !publicKey && error instanceof KeyturnError && error.code === 'failed_precondition';
    // The advice after the bracket is to run this very check.
    const message = messageOf(error).replace(/; keyturn doctor .*/, '');
    trial = { algorithm, result: declined ? 'unsupported' : 'failed', message };
  }
  try {
    await hsm.destroy(name).catch(async () => {
      // Some modules hold on to a key whose signature failed.
      await hsm.restart('a trial key could not be destroyed');
      await hsm.destroy(name);
    });
    return trial;
  } catch (error) {
    const message = [trial.message, `cannot destroy the key: ${messageOf(error)}`].filter(Boolean).join('; ');
    return { algorithm, result: 'failed', message, leftover: name };
  }
}

/** Generates, signs with and destroys a key for each algorithm. An abort takes effect between two of them. */
export async function* tryAlgorithms(hsm: Hsm, signal: AbortSignal): AsyncGenerator<Trial> {
  for (const algorithm of ALGORITHM_NAMES) {
    if (signal.aborted) return;
    const trial = await tryAlgorithm(hsm, algorithm);
    yield trial;
    // Each further key would stay in the token too.
    if (trial.leftover) return;
  }
}
