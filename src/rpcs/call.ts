import { randomUUID } from 'node:crypto';
import { KeyturnError } from '../core/errors.js';
import { redact } from '../core/secrets.js';
import type { Arrival, Call, Caller, Proof } from '../callers/caller.js';
import type { Ticket } from '../callers/shares.js';

export const CALLER_GONE = new KeyturnError('canceled', 'the caller has gone');
export const DEADLINE_PASSED = new KeyturnError('deadline_exceeded', "the call's deadline has passed");

const NOBODY: Caller = { id: '', name: '', scopes: [], policy: null };
const REQUEST_ID = /^[\w.:@/+=-]{1,128}$/;
const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?=$|-)/;

export class ServerCall implements Call {
  caller = NOBODY;
  arrived = { at: 0, revision: -1 };
  logged: KeyturnError | undefined;
  /** Stops the reading of the body. */
  interrupt: ((reason: KeyturnError) => void) | undefined;
  readonly requestId: string;
  readonly traceparent: string | undefined;
  /** For the answer, whether it is a success or an error. */
  readonly headers: Record<string, string>;
  private proof: Proof | undefined;
  private given: Ticket | undefined;
  private ended: KeyturnError | undefined;
  /** The listener's and the gate's. The ticket is handed back when both have finished. */
  private holders = 2;

  constructor(readonly arrival: Arrival) {
    const [given, traceparent] = [arrival.header('x-request-id'), arrival.header('traceparent')];
    this.requestId = given !== undefined && REQUEST_ID.test(given) ? redact(given) : randomUUID();
    this.traceparent = traceparent && TRACEPARENT.exec(traceparent)?.[0];
    this.headers = { 'x-request-id': this.requestId };
  }

  get ticket(): Ticket {
    if (!this.given) throw new Error('the call has not been admitted');
    return this.given;
  }

  set ticket(ticket: Ticket) {
    this.given = ticket;
    if (this.ended) ticket.cancel(this.ended);
  }

  /** Names the caller, or throws. */
  prove(proof: Proof): void {
    this.proof = proof;
    this.confirm();
  }

  confirm(): void {
    if (this.proof) this.caller = this.proof();
  }

  gone(): KeyturnError | undefined {
    return this.ended;
  }

  holdAnswer(bytes: number): void {
    this.given?.holdAnswer(bytes);
  }

  /** Says that the answer is no longer wanted. */
  end(reason: KeyturnError): void {
    if (this.ended) return;
    this.ended = reason;
    this.interrupt?.(reason);
    this.given?.cancel(reason);
  }

  /** For the listener, once its stream has closed. */
  close(): void {
    this.end(CALLER_GONE);
    this.letGo();
  }

  letGo(): void {
    if (--this.holders === 0) this.given?.close();
  }

  warn(message: string | undefined): void {
    if (!message) return;
    const earlier = this.headers['keyturn-warning'];
    this.headers['keyturn-warning'] =
      (earlier ? `${earlier} | ` : '') + message.replace(/[^\x20-\x7e]/g, '?');
  }

  retryAfter(seconds: number): void {
    this.headers['retry-after'] = String(Math.max(seconds, Number(this.headers['retry-after'] ?? 0)));
  }
}
