import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import {
  CompiledQuery,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
  type DatabaseConnection,
  type Dialect,
  type Driver,
  type QueryResult,
} from 'kysely';
import type { Answer, Question } from './report-thread.js';

/** The built file, also for tests, which run this one from src. */
const ENTRY = new URL('../../../dist/store/sqlite/report-thread.js', import.meta.url);
/** A thread takes over 10 MB, and little time to start again. */
const IDLE_MS = 5000;

class Thread implements DatabaseConnection {
  readonly ended: Promise<unknown>;
  failure: Error | undefined;
  idleTimer: NodeJS.Timeout | undefined;
  private readonly worker: Worker;

  constructor(path: string) {
    this.worker = new Worker(ENTRY, { workerData: path, execArgv: [] });
    this.worker.on('error', (error) => (this.failure = error));
    this.ended = new Promise((resolve) => this.worker.on('exit', resolve));
  }

  async executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    if (this.failure) throw this.failure;
    this.worker.postMessage({ sql, parameters } satisfies Question);
    const [answer] = (await once(this.worker, 'message')) as [Answer];
    if ('rows' in answer) return answer as QueryResult<Row>;
    throw Object.assign(new Error(answer.message), { code: answer.code });
  }

  streamQuery(): never {
    throw new Error('a report cannot stream');
  }

  /** By asking, since a thread that is stopped inside the addon may take the process with it. */
  end(): void {
    clearTimeout(this.idleTimer);
    this.worker.postMessage(null satisfies Question);
  }
}

/** Starts a thread when none is free, so its user sets the limit. */
class Threads implements Driver {
  private readonly all = new Set<Thread>();
  private idle: Thread[] = [];

  constructor(private readonly path: string) {}

  init(): Promise<void> {
    return Promise.resolve();
  }

  acquireConnection(): Promise<Thread> {
    const thread = this.idle.pop() ?? this.start();
    clearTimeout(thread.idleTimer);
    return Promise.resolve(thread);
  }

  async beginTransaction(thread: Thread): Promise<void> {
    await thread.executeQuery(CompiledQuery.raw('begin'));
  }

  async commitTransaction(thread: Thread): Promise<void> {
    await thread.executeQuery(CompiledQuery.raw('commit'));
  }

  async rollbackTransaction(thread: Thread): Promise<void> {
    await thread.executeQuery(CompiledQuery.raw('rollback'));
  }

  releaseConnection(thread: Thread): Promise<void> {
    if (!thread.failure) this.idle.push(thread);
    thread.idleTimer = setTimeout(() => {
      this.idle = this.idle.filter((other) => other !== thread);
      thread.end();
    }, IDLE_MS).unref();
    return Promise.resolve();
  }

  async destroy(): Promise<void> {
    for (const thread of this.all) {
      thread.failure = new Error('the database has been closed');
      thread.end();
    }
    await Promise.all([...this.all].map(({ ended }) => ended));
  }

  private start(): Thread {
    const thread = new Thread(this.path);
    this.all.add(thread);
    void thread.ended.then(() => this.all.delete(thread));
    return thread;
  }
}

/** Reads a SQLite file on other threads, since its driver holds the one that calls it. */
export function threadedSqlite(path: string): Dialect {
  return {
    createDriver: () => new Threads(path),
    createAdapter: () => new SqliteAdapter(),
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createIntrospector: (db) => new SqliteIntrospector(db),
  };
}
