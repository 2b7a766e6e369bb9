import { Readable } from 'node:stream';
import { Accounts } from '../../src/admission/account.js';
import { Call } from '../../src/admission/call.js';
import { Hold, Peer, Strangers } from '../../src/admission/strangers.js';

const ignore = () => undefined;

/** A call with an empty body, as a listener would hand it to the gate. */
export function newCall(headers = {}) {
  const hold = new Hold(new Peer(new Strangers(ignore), ignore), ignore);
  const body = Object.assign(Readable.from([]), { aborted: false });
  return new Call({ protocol: 'rest', headers, body, hold, subjectAltName: ignore });
}

/** A call that the gate has admitted. */
export function callOf(id: string, accounts = new Accounts(100)) {
  const call = newCall();
  call.admit(accounts.of(id), () => ({ id, name: id, scopes: [], policy: null }));
  call.confirm();
  return call;
}
