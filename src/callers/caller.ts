import type { Scope } from '../core/callers/clients.js';
import type { Policy } from '../core/callers/policy.js';

export interface Caller {
  readonly id: string;
  readonly name: string;
  readonly scopes: readonly Scope[];
  readonly policy: Policy | null;
}

/** Says who a credential stands for at this moment, or throws. It never waits, so it can be asked just before a release. */
export type Proof = () => Caller;
