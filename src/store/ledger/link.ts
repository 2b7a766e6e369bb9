import { Worker } from 'node:worker_threads';
import { unavailable } from '../../core/errors.js';
import { FairQueue } from '../../core/fair-queue.js';
import type { Asker } from '../lane.js';
import type { WriteLock } from '../sqlite/write-lock.js';
import type { LedgerTable } from './table.js';
import type { Operation, Reply, Request } from './thread.js';

/** The built file, also for tests, which run this one from src. */
const ENTRY = new URL('../../../dist/store/ledger/thread.js', import.meta.url);

type Args<Name extends Operation> = Parameters<LedgerTable[Name]>;
type Result<Name extends Operation> = Promise<Awaited<ReturnType<LedgerTable[Name]>>>;

interface Read {
  asker: Asker;
  run(): Promise<void>;
  reject(error: Error): void;
}

/** Runs LedgerTable on a thread, which a call starts if need be. An outage fails a call with `unavailable`. */
export class LedgerThread {
  private worker: Worker | undefined;
  private ended: Promise<void> | undefined;
  private closed = false;
  private calls = 0;
  private readonly reads = new FairQueue<Read>();
  private reading = false;
  private readonly open = new Map<number, (reply: Reply) => void>();

  constructor(
    private readonly location: string,
    private readonly writeLock: WriteLock,
  ) {}

  /** One at a time, so that no flood of them holds up a write, and with their askers taking turns. */
  read<Name extends 'standing' | 'oldestRows'>(
    asker: Asker,
    operation: Name,
    ...args: Args<Name>
  ): Result<Name> {
    return new Promise((resolve, reject) => {
      this.reads.push(asker.caller.id, {
        asker,
        run: () => this.call(operation, args).then(resolve),
        reject,
      });
      if (!this.reading) void this.readAll();
    });
  }

  write<Name extends 'append' | 'prune' | 'pruneSources'>(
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

  private async readAll(): Promise<void> {
    this.reading = true;
    let failure: Error | undefined;
    while (this.reads.size > 0) {
      const read = this.reads.take() as Read;
      // Those behind one that fails would each wait out the same time-out.
      const refusal = failure ?? read.asker.gone();
      if (refusal) read.reject(refusal);
      else await read.run().catch((error: unknown) => read.reject((failure = error as Error)));
    }
    this.reading = false;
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
