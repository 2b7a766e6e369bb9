import { randomBytes } from 'node:crypto';
import { compactVerify, importJWK } from 'jose';
import { ALGORITHM_NAMES, MIN_RSA_BITS, algorithmsOf, type AlgorithmName } from '../core/keys/algorithms.js';
import { keyTypeOf } from '../core/keys/jwk.js';
import { messageOf } from '../core/errors.js';
import type { Hsm } from './hsm.js';
import type { FoundPair, HsmKey, ObjectName } from './protocol.js';
import { Refusal } from './supervisor.js';

export interface Trial {
  algorithm: AlgorithmName;
  /** `unsupported`: the token declined. `failed`: it broke down, or its key did not work. */
  result: 'ok' | 'unsupported' | 'failed';
  message?: string;
  /** What the token would need, unless the result is `ok`. */
  needs?: string;
  /** A trial key that may still be in the token. */
  leftover?: ObjectName;
}

/** Every trial key's label starts so. With its id, it fits a YubiHSM's 40 bytes. */
const TRIAL_PREFIX = 'keyturn-doctor-';

const STEPS = { generate: 'generate key pairs', sign: 'sign', destroy: 'destroy keys' };

function needsOf(error: unknown, step: keyof typeof STEPS): string {
  const work = STEPS[step];
  if (!(error instanceof Refusal))
    return `a module that can ${work} without a crash, a hang or a lost session; see the vendor's log, or raise --hsm-timeout`;
  const { needs, returnValue = '' } = error.data;
  if (needs) return needs;
  if (step === 'generate' && /MEMORY|RESOURCE/.test(returnValue)) return 'room for another key pair';
  if (/READ_ONLY|WRITE_PROTECTED/.test(returnValue)) return 'to allow read-write sessions';
  if (/REJECTED|PROHIBITED|NOT_LOGGED_IN/.test(returnValue)) return `to give this user the right to ${work}`;
  return `to ${work} for this user; the vendor's log says why it does not`;
}

function failedTrial(
  algorithm: AlgorithmName,
  step: keyof typeof STEPS,
  error: unknown,
  declined: boolean,
): Trial {
  // The advice at the end is to run this very check, or has a place of its own.
  const message = messageOf(error).replace(/; (keyturn doctor|it needs) .*/, '');
  return { algorithm, result: declined ? 'unsupported' : 'failed', message, needs: needsOf(error, step) };
}

/** Verifies as a relying party would, with none of the host's code. The JWT has expired, and goes nowhere. */
async function signAndVerify(hsm: Hsm, key: HsmKey): Promise<void> {
  await hsm.prove(key);
  const parts = [{ alg: key.algorithm }, { sub: 'keyturn doctor', exp: 0 }];
  const input = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
  const signature = await hsm.sign(key, input, { flow: 'doctor', gone: () => undefined });
  // jose has ML-DSA only on the newest Nodes, and the host has verified each such signature.
  if (key.publicKey.kty === 'AKP') return;
  await compactVerify(
    `${input}.${signature}`,
    await importJWK({ ...key.publicKey, crv: key.publicKey.crv }, key.algorithm),
  );
}

async function tryAlgorithm(hsm: Hsm, algorithm: AlgorithmName): Promise<Trial> {
  const id = randomBytes(12).toString('hex');
  const name = { objectId: id, objectLabel: TRIAL_PREFIX + id };
  let trial: Trial = { algorithm, result: 'ok' };
  let pair;
  try {
    pair = await hsm.generate({ algorithm, rsaBits: MIN_RSA_BITS }, name);
    await signAndVerify(hsm, { id, algorithm, ...pair });
  } catch (error) {
    const declined = !pair && error instanceof Refusal && error.code === 'failed_precondition';
    trial = failedTrial(algorithm, pair ? 'sign' : 'generate', error, declined);
  }
  try {
    await hsm.discard(name);
    return trial;
  } catch (error) {
    const message = [trial.message, `cannot destroy the key: ${messageOf(error)}`].filter(Boolean).join('; ');
    const { objectId, objectLabel } = pair ?? name;
    return {
      ...failedTrial(algorithm, 'destroy', error, false),
      message,
      leftover: { objectId, objectLabel },
    };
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

/** Signs with a key that exists, under each algorithm that fits it. Nothing in the token changes. */
export async function* tryKey(hsm: Hsm, pair: FoundPair, signal: AbortSignal): AsyncGenerator<Trial> {
  for (const algorithm of algorithmsOf(keyTypeOf(pair.publicKey))) {
    if (signal.aborted) return;
    yield await signAndVerify(hsm, { ...pair, id: algorithm, algorithm }).then(
      (): Trial => ({ algorithm, result: 'ok' }),
      (error: unknown) =>
        failedTrial(algorithm, 'sign', error, error instanceof Refusal && !!error.data.declined),
    );
  }
}
