import type { Call } from '../admission/call.js';
import { KeyturnError, invalid } from '../core/errors.js';
import { MAX_BATCH, MAX_BATCH_BYTES, SMALL_BATCH } from '../core/limits.js';
import type { HsmOptions } from '../hsm/options.js';
import { Job } from './job.js';
import type { Order } from './order.js';
import type { Released } from './release.js';
import type { Signer, SignerParts } from './signer.js';

const TOO_LARGE = new KeyturnError(
  'resource_exhausted',
  `the JWTs of this batch would take more than ${MAX_BATCH_BYTES} bytes; send fewer entries at a time`,
);

/** How many entries of one batch wait at a time: enough to keep every session busy, not enough to fill the queue. */
function windowFor({ sessions, maxQueue }: HsmOptions): number {
  return Math.min(Math.max(64, 2 * sessions), Math.ceil(maxQueue / 2));
}

/** The same for all batches of one client. Its other batches wait, with nothing parsed and nothing signed. */
export function clientWindowFor(options: HsmOptions): number {
  return Math.min(8 * windowFor(options), Math.ceil(options.maxQueue / 2));
}

function sizeOf({ draft }: Job): number {
  return draft ? draft.header.length + draft.payload.segment.length : 0;
}

/** The steps of `Signer.sign`, for many orders. Each succeeds or fails by itself, and all leave together. */
export class Batch {
  private readonly refusals = new Map<Job, KeyturnError>();
  /** Of what it has had signed. */
  private bytes = 0;

  constructor(
    private readonly parts: SignerParts & { signer: Signer },
    private readonly call: Call,
  ) {}

  async sign(orders: Order[]): Promise<(Released | KeyturnError)[]> {
    if (orders.length > MAX_BATCH)
      throw invalid(`the batch has ${orders.length} requests, over the limit of ${MAX_BATCH}; split it`);
    const { call, refusals } = this;
    const { hsm, release, metrics } = this.parts;
    const [started, isSmall] = [performance.now(), orders.length <= SMALL_BATCH];
    const window = Math.min(orders.length, windowFor(hsm.options));
    // Batches that run together end together, and each answer is encoded in one step.
    if (!isSmall) await call.take('added', this.addedTo(orders));
    await call.take('entries', window);
    // Large ones have a flow of their own, so that they do not hold up their client's single signatures.
    const flow = isSmall ? call.caller.id : `${call.caller.id} batch`;
    const jobs = orders.map((order) => new Job(order, call, flow));
    try {
      for (let open = jobs; open.length > 0;) {
        const queue = open.values();
        await Promise.all(Array.from({ length: window }, () => this.checkAndSign(queue)));
        await Promise.all(open.filter((job) => !refusals.has(job)).map((job) => this.record(job)));
        call.confirmWanted();
        open = jobs.filter((job) => !refusals.has(job) && !release.stands(job));
      }
    } catch (error) {
      for (const job of jobs) release.withhold(job);
      throw error;
    }
    if (isSmall && refusals.size < jobs.length) metrics.timeSign(performance.now() - started);
    return jobs.map((job) => refusals.get(job) ?? release.release(job));
  }

  /** About how many bytes fixed claims and certificates add to the orders. */
  private addedTo(orders: Order[]): number {
    const { policy } = this.call.caller;
    const fixed = policy ? JSON.stringify(policy.fixedClaims).length : 0;
    return orders.reduce(
      (sum, { keySet }) => sum + fixed + (this.parts.mirror.find(keySet)?.chainBytes ?? 0),
      0,
    );
  }

  private async checkAndSign(queue: Iterable<Job>): Promise<void> {
    for (const job of queue) {
      try {
        await this.call.account.compute(() => this.check(job));
        job.signature = await this.parts.signer.atToken(job);
      } catch (error) {
        this.refuse(job, job.explain(error));
      }
    }
  }

  private check(job: Job): void {
    this.call.confirmWanted();
    this.bytes -= sizeOf(job);
    if (this.bytes > MAX_BATCH_BYTES) throw TOO_LARGE;
    this.parts.signer.check(job);
    this.bytes += sizeOf(job);
  }

  private async record(job: Job): Promise<void> {
    try {
      await this.parts.release.record(job);
    } catch (error) {
      this.refuse(job, error);
    }
  }

  /** Throws if the fault is not the entry's own. */
  private refuse(job: Job, error: unknown): void {
    const { release, metrics, log } = this.parts;
    this.call.confirmWanted();
    if (!(error instanceof KeyturnError)) throw error;
    const { code, message, retryAfter } = error;
    log.warn('jwt.refused', Object.assign(job.logFields(), { code, message }));
    metrics.signErrors.add(code);
    release.withhold(job);
    if (retryAfter) this.call.retryAfter(retryAfter);
    this.refusals.set(job, error);
  }
}
