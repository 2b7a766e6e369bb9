import type { Scope } from '../core/callers/clients.js';
import type { Policy } from '../core/callers/policy.js';
import type { KeyturnError } from '../core/errors.js';
import type { Ticket } from './shares.js';

/** What a listener knows of a call before its body. */
export interface Arrival {
  header(name: 'authorization' | 'x-request-id' | 'traceparent'): string | undefined;
  /** The subjectAltName of the peer's verified certificate, as Node prints it. Undefined without one. */
  subjectAltName(): string | undefined;
  /** Set where the connection itself says who calls. */
  caller?: Caller | undefined;
}

export interface Caller {
  readonly id: string;
  readonly name: string;
  readonly scopes: readonly Scope[];
  readonly policy: Policy | null;
}

/** Says who a credential stands for at this moment, or throws. It never waits, so it can be asked just before a release. */
export type Proof = () => Caller;

/** One call, whichever listener it came by. */
export interface Call {
  /** As of the last `confirm`. */
  readonly caller: Caller;
  readonly ticket: Ticket;
  /** The time and the mirror's revision before the call waited for anything, so that revocations cover it. */
  readonly arrived: { at: number; revision: number };
  readonly requestId: string;
  readonly traceparent: string | undefined;
  /** The last refusal that has been logged, so that the listener does not log it again. */
  logged: KeyturnError | undefined;
  /** Throws unless the credential still stands and has the scope, and brings `caller` up to date. */
  confirm(): void;
  /** Why the answer is no longer wanted, if it is not. */
  gone(): KeyturnError | undefined;
  /** Adds a `keyturn-warning` header to the answer, if there is a message. */
  warn(message: string | undefined): void;
  /** Adds a `Retry-After` header to the answer. */
  retryAfter(seconds: number): void;
}
