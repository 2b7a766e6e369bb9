import { randomUUID } from 'node:crypto';
import { KeyturnError } from '../core/errors.js';
import { redact } from '../core/text.js';
import type { Call, Caller } from '../service/rpc.js';

export const CALLER_GONE = new KeyturnError('canceled', 'the caller has gone');
export const DEADLINE_PASSED = new KeyturnError('deadline_exceeded', "the call's deadline has passed");

const NOBODY: Caller = { id: '', name: '', scopes: [], policy: null };
const REQUEST_ID = /^[\w.:@/+=-]{1,128}$/;
const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?=$|-)/;

/** What a listener knows of a call before its body. */
export interface Arrival {
  header(name: 'authorization' | 'x-request-id' | 'traceparent'): string | undefined;
  /** The subjectAltName of the peer's verified certificate, as Node prints it. Undefined without one. */
  subjectAltName(): string | undefined;
  /** Set where the connection itself says who calls. */
  caller?: Caller | undefined;
}

export class ServerCall implements Call {
  caller = NOBODY;
  logged: KeyturnError | undefined;
  /** Set by the listener when the answer is no longer wanted. */
  ended: KeyturnError | undefined;
  readonly requestId: string;
  readonly traceparent: string | undefined;
  /** For the answer, whether it is a success or an error. */
  readonly headers: Record<string, string>;

  constructor(readonly arrival: Arrival) {
    const [given, traceparent] = [arrival.header('x-request-id'), arrival.header('traceparent')];
    this.requestId = given !== undefined && REQUEST_ID.test(given) ? redact(given) : randomUUID();
    this.traceparent = traceparent && TRACEPARENT.exec(traceparent)?.[0];
    this.headers = { 'x-request-id': this.requestId };
  }

  gone(): KeyturnError | undefined {
    return this.ended;
  }

  warn(message: string): void {
    const earlier = this.headers['keyturn-warning'];
    this.headers['keyturn-warning'] =
      (earlier ? `${earlier} | ` : '') + message.replace(/[^\x20-\x7e]/g, '?');
  }

  retryAfter(seconds: number): void {
    this.headers['retry-after'] = String(Math.max(seconds, Number(this.headers['retry-after'] ?? 0)));
  }
}
