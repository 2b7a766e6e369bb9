import { Worker } from 'node:worker_threads';
import { unavailable } from '../../core/errors.js';
import { FairQueue } from '../../core/fair-queue.js';
import type { Asker } from '../backend.js';
import type { WriteLock } from '../sqlite/write-lock.js';
import type { LedgerTable, OldestRow, Question, Standing } from './table.js';
import type { Operation, Reply, Request } from './thread.js';

/** The built file, also for tests, which run this one from src. */
const ENTRY = new URL('../../../dist/store/ledger/thread.js', import.meta.url);

type Args<Name extends Operation> = Parameters<LedgerTable[Name]>;
type Result<Name extends Operation> = Promise<Awaited<ReturnType<LedgerTable[Name]>>>;

/** No more at once, so that one verifier's burst keeps another waiting for one group at most. */
const GROUP_QUESTIONS = 128;

interface Asked {
  asker: Asker;
  question: Question;
  resolve(standing: Standing): void;
  reject(error: unknown): void;
}

/** Runs LedgerTable on a thread, which a call starts if need be. An outage fails a call with `unavailable`. */
export class LedgerThread {
  private worker: Worker | undefined;
  private ended: Promise<void> | undefined;
  private closed = false;
  private calls = 0;
  private readonly asked = new FairQueue<Asked>();
  private reading = false;
  private readonly open = new Map<number, (reply: Reply) => void>();

  constructor(
    private readonly location: string,
    private readonly writeLock: WriteLock,
  ) {}

  /** Questions share a reading, but only one that begins after they were asked, so no answer is stale. */
  standing(asker: Asker, question: Question): Promise<Standing> {
    return new Promise((resolve, reject) => {
      this.asked.push(asker.caller.id, { asker, question, resolve, reject });
      if (!this.reading) void this.answerAll();
    });
  }

  oldestRows(...args: Args<'oldestRows'>): Promise<OldestRow[]> {
    return this.call('oldestRows', args);
  }

  write<Name extends 'append' | 'raiseUptime' | 'prune' | 'pruneSources'>(
    operation: Name,
    ...args: Args<Name>
  ): Result<Name> {
    return this.writeLock.take('ledger', () => this.call(operation, args));
  }

  start(): void {
    if (!this.closed) this.worker ??= this.spawn();
  }

  /** By asking, since a thread that is stopped inside the addon may take the process with it. */
  async close(): Promise<void> {
    this.closed = true;
    this.worker?.postMessage(null satisfies Request);
    await this.ended;
  }

  /** One group at a time, so that no flood of them holds up a write. */
  private async answerAll(): Promise<void> {
    this.reading = true;
    while (this.asked.size > 0) {
      const group = this.takeAsked(GROUP_QUESTIONS);
      if (group.length === 0) continue;
      try {
        const standings = await this.call('standings', [group.map(({ question }) => question)]);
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

  private call<Name extends Operation>(operation: Name, args: unknown[]): Result<Name> {
    return new Promise((resolve, reject) => {
      if (this.closed) throw unavailable('Keyturn is stopping');
      this.start();
      const id = ++this.calls;
      this.worker?.postMessage({ id, operation, args } satisfies Request);
      this.open.set(id, (reply) => {
        this.open.delete(id);
        if ('result' in reply) resolve(reply.result as Awaited<Result<Name>>);
        else if (reply.outage) reject(unavailable(`the database is unavailable: ${reply.message}`));
        else reject(new Error(reply.message));
      });
    });
  }

  private spawn(): Worker {
    const resourceLimits = { maxYoungGenerationSizeMb: 4 };
    const worker = new Worker(ENTRY, { workerData: this.location, execArgv: [], resourceLimits });
    let message = "the ledger's thread has ended";
    worker.on('message', (reply: Reply) => this.open.get(reply.id)?.(reply));
    worker.on('error', (error) => (message = error.message));
    this.ended = new Promise((resolve) => {
      worker.on('exit', () => {
        this.worker = undefined;
        for (const [id, settle] of this.open) settle({ id, message, outage: true });
        resolve();
      });
    });
    return worker;
  }
}
