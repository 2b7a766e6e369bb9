import { messageOf, systemCodeOf, unavailable } from '../../core/errors.js';
import { FairQueue } from '../../core/fair-queue.js';
import { Thread, ThreadEnded } from '../../threads/thread.js';
import type { Asker } from '../backend.js';
import type { WriteLock } from '../sqlite/write-lock.js';
import type { LedgerTable, OldestRow, Question, Standing } from './table.js';

type Args<Name extends keyof LedgerTable> = Parameters<LedgerTable[Name]>;
type Result<Name extends keyof LedgerTable> = Promise<Awaited<ReturnType<LedgerTable[Name]>>>;

/** No more at once, so that one verifier's burst keeps another waiting for one group at most. */
const GROUP_QUESTIONS = 128;

interface Asked {
  asker: Asker;
  question: Question;
  resolve(standing: Standing): void;
  reject(error: unknown): void;
}

/** Runs LedgerTable on a thread, which a call starts if need be. An outage fails a call with `unavailable`. */
export class LedgerThread extends Thread<typeof import('./thread.js')> {
  private readonly asked = new FairQueue<Asked>();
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

  /** Questions share a reading, but only one that begins after they were asked, so no answer is stale. */
  standing(asker: Asker, question: Question): Promise<Standing> {
    return new Promise((resolve, reject) => {
      this.asked.push(asker.caller.id, { asker, question, resolve, reject });
      if (!this.reading) void this.answerAll();
    });
  }

  oldestRows(...args: Args<'oldestRows'>): Promise<OldestRow[]> {
    return this.ask('oldestRows', args);
  }

  write<Name extends 'append' | 'raiseUptime' | 'prune' | 'pruneSources'>(
    operation: Name,
    ...args: Args<Name>
  ): Result<Name> {
    return this.writeLock.take('ledger', () => this.ask(operation, args));
  }

  /** One group at a time, so that no flood of them holds up a write. */
  private async answerAll(): Promise<void> {
    this.reading = true;
    while (this.asked.size > 0) {
      const group = this.takeAsked(GROUP_QUESTIONS);
      if (group.length === 0) continue;
      try {
        const standings = await this.ask('standings', [group.map(({ question }) => question)]);
        for (const [index, asked] of group.entries()) asked.resolve(standings[index] as Standing);
      } catch (error) {
        // Those behind would wait out the same time-out, one group after another.
        for (const asked of [...group, ...this.takeAsked(Infinity)]) asked.reject(error);
      }
    }
    this.reading = false;
  }

  /** Askers take turns. One that has gone is refused. */
  private takeAsked(most: number): Asked[] {
    const group: Asked[] = [];
    while (group.length < most && this.asked.size > 0) {
      const asked = this.asked.take() as Asked;
      const gone = asked.asker.gone();
      if (gone) asked.reject(gone);
      else group.push(asked);
    }
    return group;
  }

  private ask<Name extends keyof LedgerTable>(operation: Name, args: Args<Name>): Result<Name> {
    return this.call('run', operation, args).catch((error: unknown) => {
      const isOutage = error instanceof ThreadEnded || systemCodeOf(error) === 'OUTAGE';
      throw isOutage ? unavailable(`the database is unavailable: ${messageOf(error)}`) : error;
    }) as Result<Name>;
  }
}
