import type { BoundKey, FaultData, Frame, FrameResult, SignerOperations } from '../protocol.js';
import { faultOf, refusal, returnValueOf } from './faults.js';
import { lib, load } from './library.js';
import { MISMATCH, SigningKey } from './signing-key.js';

/** A frame ends here, so that a token turned slow is not taken for a hung one. */
const FRAME_MS = 50;
const CACHED_KEYS = 1024;

const keys = new Map<string, SigningKey>();

function signingKey(bound: BoundKey): SigningKey {
  const name = bound.id + bound.handle;
  let key = keys.get(name);
  if (!key) {
    if (keys.size >= CACHED_KEYS) keys.clear();
    keys.set(name, (key = new SigningKey(bound)));
  }
  return key;
}

function explained(error: unknown): unknown {
  const name = returnValueOf(error) ?? '';
  // Ed25519 takes the whole input, where the other algorithms take a digest.
  if (name === 'CKR_DATA_LEN_RANGE') {
    return refusal('the claims are too long for the token to sign; send fewer', 'invalid_argument');
  }
  return /^CKR_(KEY|OBJECT|MECHANISM|DATA)_/.test(name)
    ? refusal(`the token would not sign: ${name}`)
    : error;
}

/**
 * How many of the signatures, from the first, may leave. A faulty RSA or Ed25519 signature can give away the private
 * key, so each is checked. Checking ECDSA costs more than signing, so a key's last signature vouches for those before
 * it: a wrong key, or any fault that lasts, still lets none out.
 */
function countSound(jobs: [SigningKey, string][], signatures: string[], verifyAll: boolean): number {
  const isSound = (index: number): boolean => {
    const [key, input] = jobs[index] as [SigningKey, string];
    return key.verifies(input, signatures[index] as string);
  };
  const vouched = new Set<SigningKey>();
  for (let index = signatures.length - 1; index >= 0; index--) {
    const [key] = jobs[index] as [SigningKey, string];
    if (vouched.has(key)) continue;
    if (!isSound(index)) return signatures.findIndex((_, earlier) => earlier === index || !isSound(earlier));
    if (key.algorithm.scheme === 'ecdsa' && !verifyAll) vouched.add(key);
  }
  return signatures.length;
}

function sign(frame: Frame): FrameResult {
  const started = performance.now();
  const session = Buffer.from(frame.session, 'hex');
  const frameKeys = frame.keys.map(signingKey);
  const jobs = frame.jobs.map(([index, input]) => [frameKeys[index], input] as [SigningKey, string]);
  const signatures: string[] = [];
  let fault: FaultData | undefined;
  try {
    for (const [key, input] of jobs) {
      signatures.push(key.sign(lib, session, input));
      if (performance.now() - started > FRAME_MS) break;
    }
  } catch (error) {
    fault = faultOf(explained(error));
  }
  // After a fault the last signature vouches for nothing.
  const sound = countSound(jobs, signatures, frame.verifyAll || fault !== undefined);
  if (sound < signatures.length) fault = MISMATCH.data;
  return { signatures: signatures.slice(0, sound), milliseconds: performance.now() - started, fault };
}

export const signerOperations: SignerOperations = {
  load({ modulePath, session }) {
    load(modulePath);
    try {
      lib.C_GetSessionInfo(Buffer.from(session, 'hex'));
      return true;
    } catch (error) {
      // The manager's C_Initialize should hold for the whole process, but p11-kit makes a new module for each load.
      if (returnValueOf(error) === 'CKR_CRYPTOKI_NOT_INITIALIZED') return false;
      throw error;
    }
  },
  sign,
};
