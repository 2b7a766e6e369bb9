// Runs a module on a worker thread, and calls its exported functions from here. It is for work that would hold up the
// serving thread, or keep its memory. This folder knows nothing of that work, and may import only core.
import { Worker, type ResourceLimits } from 'node:worker_threads';
import { messageOf, unavailable } from '../core/errors.js';
import type { Reply, Request } from './entry.js';

/** Threads run the built files, also for tests, which run this one from src. */
const DIST = new URL('../../dist/', import.meta.url);

export interface ThreadOptions {
  workerData?: unknown;
  resourceLimits?: ResourceLimits;
  /** The thread ends when it has been idle for so long, and lets the process end sooner. Otherwise it awaits `close`. */
  idleMs?: number;
}

export type Args<Fn> = Fn extends (...args: infer List) => unknown ? List : never;
export type Result<Fn> = Fn extends (...args: never[]) => infer Value ? Awaited<Value> : never;

/** The thread ended before it answered. The call may have had its effect. */
export class ThreadEnded extends Error {}

interface Run {
  worker: Worker;
  open: Map<number, { resolve(result: never): void; reject(error: Error): void }>;
}

/** A call starts the thread if none runs. If the module exports `close`, that runs before the thread ends. */
export class Thread<Module> {
  private run: Run | undefined;
  private exited: Promise<unknown> = Promise.resolve();
  private idleTimer: NodeJS.Timeout | undefined;
  private holds = 0;
  private calls = 0;
  private closed = false;

  constructor(
    /** Its path under dist. */
    private readonly module: string,
    private readonly options: ThreadOptions = {},
  ) {}

  /** Calls begin in their order, and may overlap. An error keeps its code and message. */
  call<Name extends keyof Module & string>(
    name: Name,
    ...args: Args<Module[Name]>
  ): Promise<Result<Module[Name]>> {
    if (this.closed) return Promise.reject(unavailable('Keyturn is stopping'));
    return new Promise<Result<Module[Name]>>((resolve, reject) => {
      this.hold();
      const { worker, open } = (this.run ??= this.spawn());
      const id = ++this.calls;
      worker.postMessage({ id, name, args } satisfies Request);
      open.set(id, { resolve, reject });
    }).finally(() => this.release());
  }

  /** Spares the first call the wait. */
  start(): void {
    if (!this.closed) this.run ??= this.spawn();
  }

  /** The thread is not idle until `release`, so it keeps its state between calls. */
  hold(): void {
    this.holds++;
    clearTimeout(this.idleTimer);
    this.run?.worker.ref();
  }

  release(): void {
    if (--this.holds > 0 || this.options.idleMs === undefined) return;
    this.run?.worker.unref();
    this.idleTimer = setTimeout(() => this.end(), this.options.idleMs).unref();
  }

  async close(): Promise<void> {
    this.closed = true;
    this.end();
    await this.exited;
  }

  /** By asking, since a thread that is stopped inside an addon may take the process with it. */
  private end(): void {
    this.run?.worker.ref();
    this.run?.worker.postMessage(null satisfies Request);
    this.run = undefined;
  }

  private spawn(): Run {
    const { workerData, resourceLimits } = this.options;
    const argv = [new URL(this.module, DIST).href];
    const entry = new URL('threads/entry.js', DIST);
    const worker = new Worker(entry, { argv, execArgv: [], workerData, resourceLimits });
    const run: Run = { worker, open: new Map() };
    worker.on('message', (reply: Reply) => {
      const call = run.open.get(reply.id);
      run.open.delete(reply.id);
      if ('result' in reply) call?.resolve(reply.result as never);
      else call?.reject(Object.assign(new Error(reply.message), { code: reply.code }));
    });
    let message = 'the thread has ended';
    worker.on('error', (error) => (message = messageOf(error)));
    const exited = new Promise<void>((resolve) => {
      worker.on('exit', () => {
        if (this.run === run) this.run = undefined;
        for (const call of run.open.values()) call.reject(new ThreadEnded(message));
        resolve();
      });
    });
    // The one before may still be ending.
    this.exited = this.exited.then(() => exited);
    return run;
  }
}
