import type { BoundKey, Frame, FrameResult, SignerOperations } from '../protocol.js';
import { faultOf, refusal, returnValueOf } from './faults.js';
import { lib, load } from './library.js';
import { BUSY_FRAME, optimise } from './optimiser.js';
import { MISMATCH, SigningKey } from './signing-key.js';

/** A frame ends here, so that a token turned slow is not taken for a hung one. */
const FRAME_MS = 50;
const CACHED_KEYS = 1024;

type Job = [key: SigningKey, input: string];

const keys = new Map<string, SigningKey>();

function signingKey(bound: BoundKey): SigningKey {
  const name = `${bound.id} ${bound.handle} ${String(bound.hashing)} ${String(bound.exactOutput)}`;
  let key = keys.get(name);
  if (!key) {
    if (keys.size >= CACHED_KEYS) keys.clear();
    keys.set(name, (key = new SigningKey(bound)));
  }
  return key;
}

function explained(error: unknown): unknown {
  const name = returnValueOf(error) ?? '';
  // Not every mechanism takes a digest.
  if (name === 'CKR_DATA_LEN_RANGE') {
    return refusal('the claims are too long for the token to sign; send fewer', 'invalid_argument');
  }
  return /^CKR_(KEY|OBJECT|MECHANISM|DATA)_/.test(name)
    ? refusal(`the token would not sign: ${name}`)
    : error;
}

/**
 * How many of the signatures, from the first, may leave. A faulty signature of most kinds can give away the private
 * key, so each is checked. Checking ECDSA costs more than signing, so a key's last signature vouches for those before
 * it: a wrong key, or any fault that lasts, still lets none out.
 */
function countVerified(jobs: Job[], signatures: string[], verifyAll: boolean): number {
  const verifies = (index: number): boolean => {
    const [key, input] = jobs[index] as Job;
    return key.verifies(input, signatures[index] as string);
  };
  const vouched = new Set<SigningKey>();
  for (let index = signatures.length - 1; index >= 0; index--) {
    const [key] = jobs[index] as Job;
    if (vouched.has(key)) continue;
    if (!verifies(index))
      return signatures.findIndex((_, earlier) => earlier === index || !verifies(earlier));
    if (key.algorithm.scheme === 'ecdsa' && !verifyAll) vouched.add(key);
  }
  return signatures.length;
}

/** The signing of one frame. */
export class FrameRun {
  readonly session: Buffer;
  readonly signatures: string[] = [];
  private readonly started = performance.now();
  private readonly jobs: Job[];

  constructor(private readonly frame: Frame) {
    load();
    if (frame.inputs.length >= BUSY_FRAME) optimise();
    this.session = Buffer.from(frame.session, 'hex');
    const frameKeys = frame.keys.map(signingKey);
    this.jobs = frame.keyIndexes.map((key, job) => [frameKeys[key], frame.inputs[job]] as Job);
  }

  next(): Job | undefined {
    const done = this.signatures.length;
    return done > 0 && performance.now() - this.started > FRAME_MS ? undefined : this.jobs[done];
  }

  result(error?: unknown): FrameResult {
    const { jobs, signatures } = this;
    let fault = error === undefined ? undefined : faultOf(explained(error));
    // After a fault the last signature vouches for nothing.
    const verified = countVerified(jobs, signatures, this.frame.verifyAll || fault !== undefined);
    if (verified < signatures.length) fault = MISMATCH.data;
    return {
      signatures: signatures.slice(0, verified),
      milliseconds: performance.now() - this.started,
      fault,
    };
  }
}

export const signerOperations: SignerOperations = {
  ready: () => null,
  sign(frame) {
    const run = new FrameRun(frame);
    try {
      for (let job; (job = run.next());) run.signatures.push(job[0].sign(lib, run.session, job[1]));
      return run.result();
    } catch (error) {
      return run.result(error);
    }
  },
};
