import type { BoundKey, Frame, FrameResult, SignerOperations } from '../protocol.js';
import { faultOf, refusal, returnValueOf } from './faults.js';
import { lib, load } from './library.js';
import { SigningKey } from './signing-key.js';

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

function sign(frame: Frame): FrameResult {
  const started = performance.now();
  const session = Buffer.from(frame.session, 'hex');
  const frameKeys = frame.keys.map(signingKey);
  const result: FrameResult = { signatures: [], milliseconds: 0 };
  try {
    for (const [index, input] of frame.jobs) {
      const key = frameKeys[index];
      if (!key || result.milliseconds > FRAME_MS) break;
      result.signatures.push(key.sign(lib, session, input, frame.verifyAll));
      result.milliseconds = performance.now() - started;
    }
  } catch (error) {
    result.fault = faultOf(explained(error));
  }
  return result;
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
