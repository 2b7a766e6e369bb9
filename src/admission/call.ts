import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Credentials } from '../callers/authentication.js';
import type { Caller, Proof } from '../callers/caller.js';
import { KeyturnError } from '../core/errors.js';
import { MAX_REQUEST_BYTES } from '../core/limits.js';
import type { LogFields } from '../core/log.js';
import { redact } from '../core/secrets.js';
import type { Reading } from '../store/backend.js';
import { STALL_MS, type Account, type Resource } from './account.js';
import type { Hold } from './strangers.js';

/** What a listener knows of a call before its body. */
export interface Arrival extends Credentials {
  /** gRPC-Web counts as gRPC. */
  readonly protocol: 'grpc' | 'connect' | 'rest';
  readonly body: Readable & { aborted: boolean };
  readonly hold: Hold;
  /** Answers `Expect: 100-continue`. */
  readonly sendContinue?: (() => void) | undefined;
}

export const CALLER_GONE = new KeyturnError('canceled', 'the caller has gone');
export const STRANGER: Caller = { id: '', name: '', scopes: [], policy: null };
export const MOST_READINGS = 1000;

/** A call that waits holds some memory too. Those that wait for the other resources hold working bytes. */
const MOST_WAITING = { arriving: 2048, working: 2048, added: Infinity, entries: Infinity };
const LONGEST_REST_MS = 500;
const REQUEST_ID = /^[\w.:@/+=-]{1,128}$/;
const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?=$|-)/;

function tooMany(what: string): KeyturnError {
  return new KeyturnError('resource_exhausted', `this client ${what}`, 1);
}

/** One call, whichever listener it came by, and what it holds of its client's account. */
export class Call {
  /** As of the last `confirm`. */
  caller = STRANGER;
  /** The time and the mirror's revision before the call waited for anything, so that revocations cover it. */
  arrived = { at: 0, revision: -1 };
  /** What the log says of the call, should it be refused. */
  details: LogFields | undefined;
  /** Ends what the call is waiting for. */
  interrupt: ((reason: KeyturnError) => void) | undefined;
  readonly requestId: string;
  readonly traceparent: string | undefined;
  /** For the answer, whether it is a success or an error. */
  readonly headers: Record<string, string>;
  private proof: Proof | undefined;
  private opened: Account | undefined;
  private readonly held: Record<Resource, number> = { arriving: 0, working: 0, added: 0, entries: 0 };
  private giveUp: ((reason: KeyturnError) => void) | undefined;
  private ended: KeyturnError | undefined;
  /** The listener and the gate. What the call holds goes back when both have finished. */
  private users = 2;

  constructor(readonly arrival: Arrival) {
    const { 'x-request-id': given, traceparent } = arrival.headers;
    this.requestId = given !== undefined && REQUEST_ID.test(given) ? redact(given) : randomUUID();
    this.traceparent = traceparent && TRACEPARENT.exec(traceparent)?.[0];
    this.headers = { 'x-request-id': this.requestId };
    arrival.hold.call = this;
  }

  get isAdmitted(): boolean {
    return this.opened !== undefined;
  }

  get account(): Account {
    if (!this.opened) throw new Error('the call has not been admitted');
    return this.opened;
  }

  /** Without a proof, the RPC takes no credential. */
  admit(account: Account, proof?: Proof): void {
    [this.opened, this.proof] = [account, proof];
    account.calls++;
  }

  /** Throws unless the credential still stands and has the scope, and brings `caller` up to date. */
  confirm(): void {
    if (this.proof) this.caller = this.proof();
  }

  /** Why the answer is no longer wanted, if it is not. */
  gone(): KeyturnError | undefined {
    return this.ended;
  }

  /** As `confirm`, and throws too if the answer is no longer wanted. */
  confirmWanted(): void {
    if (this.ended) throw this.ended;
    this.confirm();
  }

  /** Returns a promise only if the call has to wait. */
  take(resource: Resource, amount: number): Promise<void> | undefined {
    if (this.ended) return Promise.reject(this.ended);
    const limit = this.account.limits[resource];
    if (limit.tryAcquire(amount)) {
      this.held[resource] += amount;
      return undefined;
    }
    return new Promise((resolve, reject) => {
      if (limit.waiting >= MOST_WAITING[resource]) throw tooMany('has too many calls waiting; retry later');
      const granted = (): void => {
        this.held[resource] += amount;
        resolve();
      };
      const waiter = { amount, granted };
      limit.wait(waiter);
      this.giveUp = (reason) => {
        limit.cancel(waiter);
        reject(reason);
      };
    });
  }

  /** Changes what the call holds, without waiting. */
  hold(resource: Resource, amount: number): void {
    const freed = this.held[resource] - amount;
    this.held[resource] = amount;
    if (freed !== 0) this.opened?.limits[resource].release(freed);
  }

  /** An answer takes memory until its caller has read it. */
  holdAnswer(bytes: number): void {
    if (this.ended) return;
    this.hold('working', Math.min(bytes, MAX_REQUEST_BYTES));
    this.arrival.hold.add(bytes);
  }

  /** Reads the store once it is this client's turn. */
  inTurn<T>(reading: Reading, work: () => Promise<T>): Promise<T> {
    const { limits, readers } = this.account;
    return new Promise((resolve, reject) => {
      if (limits[reading].waiting + 1 >= MOST_READINGS)
        throw tooMany(`already has ${MOST_READINGS} readings open; wait for their answers`);
      const read = async (): Promise<void> => {
        const before = performance.eventLoopUtilization();
        await (this.ended ? Promise.reject(this.ended) : work()).then(resolve, reject);
        // The answer goes out at once. The turn then lasts as long again as the serving thread was busy with it.
        await nextTurn();
        const { active } = performance.eventLoopUtilization(before);
        if (active > STALL_MS) await sleep(Math.min(active, LONGEST_REST_MS));
      };
      limits[reading].run(() => readers[reading].run(read)).catch(reject);
    });
  }

  /** Says that the answer is no longer wanted. */
  end(reason: KeyturnError): void {
    if (this.ended) return;
    this.ended = reason;
    this.interrupt?.(reason);
    this.giveUp?.(reason);
  }

  /** Its stream has closed. */
  close(): void {
    this.end(CALLER_GONE);
    this.letGo();
  }

  letGo(): void {
    if (--this.users > 0 || !this.opened) return;
    this.hold('arriving', 0);
    this.hold('working', 0);
    this.hold('added', 0);
    this.hold('entries', 0);
    this.opened.calls--;
  }

  /** Adds a `keyturn-warning` header to the answer, if there is a message. */
  warn(message: string | undefined): void {
    if (!message) return;
    const earlier = this.headers['keyturn-warning'];
    this.headers['keyturn-warning'] =
      (earlier ? `${earlier} | ` : '') + message.replace(/[^\x20-\x7e]/g, '?');
  }

  /** Tells the caller how long to wait before it tries again. */
  retryAfter(seconds: number): void {
    const longest = Math.max(seconds, Number(this.headers['retry-after'] ?? 0));
    this.headers['retry-after'] = String(longest);
    if (this.arrival.protocol === 'grpc') this.headers['grpc-retry-pushback-ms'] = String(longest * 1000);
  }
}
