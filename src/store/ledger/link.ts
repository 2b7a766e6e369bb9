import { messageOf, systemCodeOf, unavailable } from '../../core/errors.js';
import { FairQueue } from '../../core/fair-queue.js';
import { Thread, ThreadEnded, type Args, type Result } from '../../threads/thread.js';
import type { Asker } from '../backend.js';
import type { WriteLock } from '../sqlite/write-lock.js';
import type { JwtStatus, OldestRow, StatusQuery } from './thread.js';

type Ledger = typeof import('./thread.js');

/** No more at once, so that one verifier's burst keeps another waiting for one group at most. */
const GROUP_QUERIES = 128;

interface Waiting {
  asker: Asker;
  query: StatusQuery;
  resolve(status: JwtStatus): void;
  reject(error: unknown): void;
}

function asUnavailable(error: unknown): never {
  const isOutage = error instanceof ThreadEnded || systemCodeOf(error) === 'OUTAGE';
  throw isOutage ? unavailable(`the database is unavailable: ${messageOf(error)}`) : error;
}

/** The way to the ledger's thread, which a call starts if need be. An outage fails a call with `unavailable`. */
export class LedgerThread extends Thread<Ledger> {
  private readonly waiting = new FairQueue<Waiting>();
  private reading = false;

  constructor(
    location: string,
    private readonly writeLock: WriteLock,
  ) {
    super('store/ledger/thread.js', {
      workerData: location,
      resourceLimits: { maxYoungGenerationSizeMb: 4 },
    });
  }

  /** Queries share a reading, but only one that begins after they were asked, so no answer is stale. */
  statusOf(asker: Asker, query: StatusQuery): Promise<JwtStatus> {
    return new Promise((resolve, reject) => {
      this.waiting.push(asker.caller.id, { asker, query, resolve, reject });
      if (!this.reading) void this.answerAll();
    });
  }

  oldestRows(after: number, limit: number): Promise<OldestRow[]> {
    return this.call('oldestRows', after, limit).catch(asUnavailable);
  }

  write<Name extends 'append' | 'raiseUptime' | 'prune' | 'pruneSources'>(
    operation: Name,
    ...args: Args<Ledger[Name]>
  ): Promise<Result<Ledger[Name]>> {
    return this.writeLock.take('ledger', () => this.call(operation, ...args)).catch(asUnavailable);
  }

  /** One group at a time, so that no flood of them holds up a write. */
  private async answerAll(): Promise<void> {
    this.reading = true;
    while (this.waiting.size > 0) {
      const group = this.takeWaiting(GROUP_QUERIES);
      if (group.length === 0) continue;
      try {
        const queries = group.map(({ query }) => query);
        const statuses = await this.call('statusesOf', queries).catch(asUnavailable);
        for (const [index, waiting] of group.entries()) waiting.resolve(statuses[index] as JwtStatus);
      } catch (error) {
        // Those behind would wait out the same time-out, one group after another.
        for (const waiting of [...group, ...this.takeWaiting(Infinity)]) waiting.reject(error);
      }
    }
    this.reading = false;
  }

  /** Askers take turns. One that has gone is refused. */
  private takeWaiting(most: number): Waiting[] {
    const group: Waiting[] = [];
    while (group.length < most && this.waiting.size > 0) {
      const waiting = this.waiting.take() as Waiting;
      const gone = waiting.asker.gone();
      if (gone) waiting.reject(gone);
      else group.push(waiting);
    }
    return group;
  }
}
