// This folder is the one way to a signature. Each way to ask for one makes an `Order`, and every order takes the steps
// of `Signer.sign`; a batch takes the same steps with many. It may read the mirror, and use the token, the ledger, the
// log and the metrics. It changes no key, set or client.

import { randomUUID } from 'node:crypto';
import type { Call } from '../admission/call.js';
import type { Caller } from '../callers/caller.js';
import type { Directory } from '../callers/directory.js';
import { enforceAnyPayload, enforceKeySet } from '../core/callers/policy.js';
import { failedPrecondition, unavailable } from '../core/errors.js';
import type { SigningLog } from '../core/log.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Metrics } from '../operations/metrics.js';
import type { Mirror } from '../state/mirror.js';
import type { SetView } from '../state/set-view.js';
import { Job } from './job.js';
import type { Order } from './order.js';
import type { Release, Released } from './release.js';

export interface SignerParts {
  readonly mirror: Mirror;
  readonly directory: Directory;
  readonly hsm: Hsm;
  readonly release: Release;
  readonly metrics: Metrics;
  readonly log: SigningLog;
}

export class Signer {
  constructor(private readonly parts: SignerParts) {}

  /** The gate has admitted the call. A JWT is made again if its key is revoked, or its rules change, on the way. */
  async sign(order: Order, call: Call): Promise<Released> {
    const { release, metrics } = this.parts;
    const [job, started] = [new Job(order, call, call.caller.id), performance.now()];
    try {
      do {
        await call.account.compute(() => this.check(job));
        job.signature = await this.atToken(job);
        await release.record(job);
        call.confirmWanted();
      } while (!release.stands(job));
    } catch (error) {
      const refusal = job.explain(error);
      call.details = job.logFields();
      release.withhold(job);
      throw refusal;
    }
    metrics.timeSign(performance.now() - started);
    return release.release(job);
  }

  /** Applies the caller's policy and rate, and the set's rules. */
  check(job: Job): void {
    const { mirror, directory, release } = this.parts;
    const { keySet } = job.order;
    const { caller } = job.call;
    release.withhold(job);
    enforceKeySet(caller.policy, keySet);
    if (!job.rules) directory.charge(caller);
    const view = this.viewOf(keySet);
    job.rules = {
      settings: view.set.settings,
      policy: caller.policy,
      now: mirror.clock.now(),
      newJti: randomUUID,
    };
    job.draft = job.order.draft(view, job.rules);
  }

  atToken(job: Job): Promise<string> {
    const { key, header, payload } = job.checked;
    return this.parts.hsm.sign(key, `${header}.${payload.segment}`, job);
  }

  /** The set, if the caller may sign with it now. */
  setFor(keySet: string, { policy }: Caller): SetView {
    enforceKeySet(policy, keySet);
    const view = this.viewOf(keySet);
    if (view.set.settings.purpose === 'jws') enforceAnyPayload(policy, keySet);
    return view;
  }

  private viewOf(keySet: string): SetView {
    const { mirror, log } = this.parts;
    const view = mirror.get(keySet);
    const problem = mirror.problem ?? log.problem;
    if (problem) throw unavailable(problem);
    if (view.refusal) throw failedPrecondition(view.refusal);
    return view;
  }
}
