import { samePolicy } from '../core/callers/policy.js';
import type { NewEntry } from '../core/ledger/entry.js';
import type { SigningLog } from '../core/log.js';
import { entryOf } from '../ledger/entries.js';
import type { LedgerWriter } from '../ledger/writer.js';
import type { Metrics } from '../operations/metrics.js';
import type { Mirror } from '../state/mirror.js';
import type { Job } from './job.js';
import type { Draft } from './order.js';

declare const released: unique symbol;

/** A signature that may leave, if it is sent without another wait. Only this module makes one. */
export interface Released extends Draft {
  readonly [released]: true;
  readonly signature: string;
}

/** The last steps: a JWT is recorded, and leaves only if its key and its rules still stand. */
export class Release {
  constructor(
    private readonly mirror: Mirror,
    private readonly ledger: LedgerWriter,
    private readonly metrics: Metrics,
    private readonly log: SigningLog,
  ) {}

  /** Writes the ledger's row and then the log's line. Neither is written for a JWT that could no longer leave. */
  record(job: Job): Promise<void> | undefined {
    job.call.confirmWanted();
    if (!job.rules?.settings.recordJwts) return this.logLine(job);
    return this.addRow(job).then(() => {
      job.call.confirmWanted();
      return this.logLine(job);
    });
  }

  /** Whether the JWT is recorded, and would be made today as it was. The caller must have been confirmed just now. */
  stands(job: Job): boolean {
    return job.isLogged && this.isCurrent(job);
  }

  release(job: Job): Released {
    const { key, header, payload } = job.checked;
    if (!job.isLogged) throw new Error('the JWT has not been recorded');
    this.metrics.signatures.add(job.order.keySet);
    return { key, header, payload, signature: job.signature } as Released;
  }

  /** Drops the job's JWT, and corrects the log if that has it. */
  withhold(job: Job): void {
    if (job.isLogged) this.log.warn('jwt.withheld', job.logFields());
    job.draft = job.signature = undefined;
    job.isLogged = false;
  }

  /** False once the key is revoked, or might have been, and once the policy or the set's settings have changed. */
  private isCurrent({ order, call, rules, draft, signature }: Job): boolean {
    const view = this.mirror.find(order.keySet);
    if (!rules || !draft || signature === undefined || !view || this.mirror.problem) return false;
    const { settings } = view.set;
    return (
      (view.active === draft.key || view.published.some(({ id }) => id === draft.key.id)) &&
      samePolicy(rules.policy, call.caller.policy) &&
      (rules.settings === settings || JSON.stringify(rules.settings) === JSON.stringify(settings))
    );
  }

  private async addRow(job: Job): Promise<void> {
    const rowOf = (): NewEntry | undefined => {
      if (!this.isCurrent(job)) return undefined;
      const { key, header, payload } = job.checked;
      const { set } = this.mirror.get(job.order.keySet);
      return entryOf({ set, key, header, payload }, job.call, this.mirror.moment);
    };
    const row = await job.call.account.compute(rowOf);
    if (row) await this.ledger.record(row);
    // Without a row it must not leave, even if what stood in its way has passed.
    else job.signature = undefined;
  }

  private logLine(job: Job): Promise<void> | undefined {
    return job.call.account.compute(() => {
      // The log must not show a key signing after its revocation.
      if (!this.isCurrent(job)) return undefined;
      job.isLogged = true;
      return this.log.record('jwt.signed', job.logFields());
    }) as Promise<void> | undefined;
  }
}
