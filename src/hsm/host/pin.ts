import { createHmac } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { messageOf, systemCodeOf } from '../../core/errors.js';
import { decodeText } from '../../core/text.js';
import { Fault, type ConnectArgs } from '../protocol.js';
import { describe, misconfigured, returnValueOf } from './faults.js';

const LOCKED = "the token's PIN is locked; have its security officer reset it";
/** These say nothing of the PIN that was given. */
const BARS: Partial<Record<string, string>> = {
  CKR_PIN_LOCKED: LOCKED,
  CKR_USER_PIN_NOT_INITIALIZED: 'the token has no user PIN; have its security officer set one',
};
const AWAY = /^CKR_(DEVICE_|SESSION_|TOKEN_|SLOT_|HOST_MEMORY|CRYPTOKI_NOT_INITIALIZED|USER_TYPE_INVALID)/;
/** A NetHSM gives one answer for both causes, and locks no PIN. */
const UNASKED = new Fault({
  kind: 'connection',
  message:
    'the token took no login (CKR_USER_TYPE_INVALID): it is out of reach, or does not know the user or the PIN',
});
const TRIES_USED =
  pkcs11js.CKF_USER_PIN_COUNT_LOW | pkcs11js.CKF_USER_PIN_FINAL_TRY | pkcs11js.CKF_USER_PIN_LOCKED;

/** What cannot be a PIN is never tried, since tries are few. */
function checkPin(source: string, text: string): string {
  const pin = text.replace(/^\ufeff/, '').replace(/[\r\n]+$/, '');
  if (pin === '') throw misconfigured(`${source} is empty`);
  if (/[\r\n\0]/.test(pin))
    throw misconfigured(`${source} has more than one line; it must hold the PIN alone`);
  return pin;
}

// The path stays out of messages, as people have put the PIN itself there.
export function readPinFile(path: string): string {
  const source = 'the PIN file named by pin-source';
  let text;
  try {
    // A pipe could be read only once, and every reconnect needs the PIN.
    if (!statSync(path).isFile()) throw new Error('it is not a regular file');
    text = decodeText('it', readFileSync(path));
  } catch (error) {
    throw misconfigured(`cannot read ${source}: ${systemCodeOf(error) ?? messageOf(error)}`);
  }
  return checkPin(source, text);
}

function readPin({ uri, pin }: ConnectArgs): string {
  if (uri.pinFile !== undefined) return readPinFile(uri.pinFile);
  if (pin !== undefined) return checkPin('KEYTURN_PIN', pin);
  throw misconfigured(
    'the token needs a PIN; name a file with pin-source in the PKCS#11 URI, or set KEYTURN_PIN',
  );
}

/** Whether a failed login may have spent a try. Some tokens reject a PIN with a vague return value. */
function mayBeRejection(name: string, proven: boolean, flagsBefore: number, flagsNow: () => number): boolean {
  if (name.startsWith('CKR_PIN_')) return true;
  if (AWAY.test(name)) return (flagsNow() & ~flagsBefore & TRIES_USED) !== 0;
  // Not every token shows its count, so only a PIN that has worked gets the benefit of the doubt.
  return !proven || (flagsNow() & TRIES_USED) !== 0;
}

export interface Login {
  /** Of the PIN. */
  fingerprint: string;
  repeatOn(session: graphene.Session): void;
}

/** The standard shares a login between sessions, but some modules do not. */
let isLoginShared = false;

/** Only a PIN that the token has just taken is given to it again. */
function repeat(session: graphene.Session, pin: string): void {
  try {
    if (!isLoginShared) session.login(pin);
  } catch (error) {
    if (AWAY.test(returnValueOf(error) ?? '')) throw error;
    isLoginShared = true;
  }
}

/** Logs in, unless that could lock the PIN. Undefined if the token was logged in already. */
export function logIn(
  session: graphene.Session,
  token: graphene.Token,
  args: ConnectArgs,
): Login | undefined {
  const pin = readPin(args);
  const fingerprint = createHmac('sha256', args.salt).update(pin).digest('hex');
  const rejected = (name: string): Fault =>
    new Fault({
      kind: 'pin',
      message: `the token rejected the PIN${name}, and Keyturn will not try that PIN again; correct it`,
      rejectedPin: fingerprint,
    });
  if (token.flags & pkcs11js.CKF_USER_PIN_LOCKED) throw new Fault({ kind: 'pin', message: LOCKED });
  if (args.rejectedPins.includes(fingerprint)) throw rejected('');
  if (token.flags & pkcs11js.CKF_USER_PIN_FINAL_TRY) {
    const message =
      "the token's PIN is on its final try, so Keyturn will not log in; log in once with the vendor's tool to reset the count";
    throw new Fault({ kind: 'pin', message });
  }
  // An orphan is about to be killed, and a login that is cut short can empty a SoftHSM token.
  if (process.ppid !== args.parentPid) throw new Fault({ kind: 'connection', message: 'Keyturn has ended' });
  try {
    session.login(pin);
    return { fingerprint, repeatOn: (other) => repeat(other, pin) };
  } catch (error) {
    const name = returnValueOf(error) ?? '';
    if (name === 'CKR_USER_ALREADY_LOGGED_IN') return undefined;
    const message = BARS[name];
    if (message) throw new Fault({ kind: 'pin', message, barred: true });
    const flagsNow = (): number => session.lib.C_GetTokenInfo(token.handle).flags;
    const proven = fingerprint === args.acceptedPin;
    if (mayBeRejection(name, proven, token.flags, flagsNow)) throw rejected(` (${describe(error)})`);
    throw name === 'CKR_USER_TYPE_INVALID' ? UNASKED : error;
  }
}
