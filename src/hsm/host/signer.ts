import pkcs11js from 'pkcs11js';
import type { BoundKey, Frame, FrameResult, SignerOperations } from '../protocol.js';
import { describe, faultOf, refusal, returnValueOf } from './faults.js';
import { SigningKey } from './signing-key.js';

/** A frame ends here, so that a token turned slow is not taken for a hung one. */
const FRAME_MS = 50;
const CACHED_KEYS = 1024;

/** Held for the thread's life: collecting it would unload the module. */
const lib = new pkcs11js.PKCS11();
let loaded = false;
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
    const aboutTheKey = /^CKR_(KEY|OBJECT|MECHANISM|DATA)_/.test(returnValueOf(error) ?? '');
    result.fault = faultOf(aboutTheKey ? refusal(`the token would not sign: ${describe(error)}`) : error);
  }
  return result;
}

export const signerOperations: SignerOperations = {
  load({ modulePath }) {
    // The manager has initialised the module, and that holds for the whole process.
    if (!loaded) lib.load(modulePath);
    loaded = true;
    return null;
  },
  sign,
};
