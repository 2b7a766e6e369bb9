import { randomUUID } from 'node:crypto';
import type { Caller } from '../callers/caller.js';
import type { Directory } from '../callers/directory.js';
import { enforceAnyPayload, enforceKeySet } from '../core/callers/policy.js';
import { failedPrecondition, unavailable } from '../core/errors.js';
import type { ClaimRules } from '../core/jwt/claims.js';
import type { SigningLog } from '../core/log.js';
import type { Mirror } from '../state/mirror.js';
import type { SetView } from '../state/set-view.js';
import type { Draft, Order } from './order.js';

/** A draft, and the rules that it has met. */
export interface Admitted extends Draft {
  readonly rules: ClaimRules;
}

/** The first step: the caller's policy and rate, and the set's rules. The request's bytes have been counted by now. */
export class Admission {
  constructor(
    private readonly mirror: Mirror,
    private readonly directory: Directory,
    private readonly log: SigningLog,
  ) {}

  /** `charged` is false for an order that is being done over. */
  admit(order: Order, caller: Caller, charged: boolean): Admitted {
    enforceKeySet(caller.policy, order.keySet);
    if (charged) this.directory.charge(caller);
    const view = this.viewOf(order);
    const rules = this.rulesOf(view, caller);
    const { key, header, payload } = order.draft(view, rules);
    return { key, header, payload, rules };
  }

  /** The set, if the caller may sign with it now. */
  setFor(keySet: string, { policy }: Caller): SetView {
    enforceKeySet(policy, keySet);
    const view = this.viewOf({ keySet });
    if (view.set.settings.purpose === 'jws') enforceAnyPayload(policy, keySet);
    return view;
  }

  /** The rules as they are now, if the draft meets them. */
  readmit(order: Order, draft: Draft, caller: Caller): ClaimRules | undefined {
    try {
      enforceKeySet(caller.policy, order.keySet);
      const view = this.viewOf(order);
      const rules = this.rulesOf(view, caller);
      order.recheck(draft, view, rules);
      return rules;
    } catch {
      // Admitted anew, the order either gives a JWT that meets them or the reason why none can.
      return undefined;
    }
  }

  private viewOf({ keySet }: Pick<Order, 'keySet'>): SetView {
    const view = this.mirror.get(keySet);
    const problem = this.mirror.problem ?? this.log.problem;
    if (problem) throw unavailable(problem);
    if (view.refusal) throw failedPrecondition(view.refusal);
    return view;
  }

  private rulesOf({ set }: SetView, { policy }: Caller): ClaimRules {
    return { settings: set.settings, policy, now: this.mirror.clock.now(), newJti: randomUUID };
  }
}
