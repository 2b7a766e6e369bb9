import type { Clock } from '../core/clock.js';
import { unavailable } from '../core/errors.js';
import type { Backend } from './backend.js';
import { explained, openBackend, type OpenOptions } from './open.js';
import { Reader, noChanges, type Changes } from './reader.js';
import { Transaction } from './transaction.js';
import { refuseIfMoved, upgrade } from './upgrade.js';

/** Keyturn's metadata, in SQLite or PostgreSQL. An outage fails a call with `unavailable`. */
export class Store {
  readonly clock: Clock;
  /** Whether replicas on other machines may share the database. */
  readonly shared: boolean;

  private constructor(private readonly backend: Backend) {
    this.clock = backend.clock;
    this.shared = backend.dialect === 'postgres';
  }

  /** `location` is a file path or a postgres:// URL. Brings the schema up to date. */
  static async open(location: string, options?: OpenOptions): Promise<Store> {
    const backend = await openBackend(location, options);
    try {
      await backend.readClock(backend.db);
      await upgrade(backend);
      // As a writer, since a restored file shows migrate that it is open only from its first write transaction.
      if (backend.dialect === 'sqlite') await backend.exclusive((db) => refuseIfMoved(db, backend));
      return new Store(backend);
    } catch (error) {
      await backend.close();
      throw explained(backend, error);
    }
  }

  read<T>(work: (reader: Reader) => Promise<T>): Promise<T> {
    return this.guarded(this.backend.snapshot((db) => work(new Reader(db))));
  }

  /** Writers take turns, across processes. `work` must wait for nothing but its own queries. */
  write<T>(work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const written = this.backend.exclusive(async (db) => {
      await this.backend.readClock(db);
      const { revision } = await db
        .updateTable('serviceState')
        .set((eb) => ({ revision: eb('revision', '+', 1) }))
        .returning('revision')
        .executeTakeFirstOrThrow();
      return work(new Transaction(db, revision, this.clock.now(), () => this.backend.history(db)));
    });
    return this.guarded(written);
  }

  /** As `Reader.changesSince`, and sets the clock. */
  async poll(since: number): Promise<Changes> {
    if ((await this.guarded(this.backend.glance())) === since) return noChanges(since);
    return this.read((reader) => reader.changesSince(since));
  }

  listen(onWrite: () => void): void {
    this.backend.listen(onWrite);
  }

  takeTurn<T>(logIn: () => Promise<T>): Promise<T> {
    return this.backend.takeTurn(logIn);
  }

  close(): Promise<void> {
    return this.backend.close();
  }

  private async guarded<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      const outage = this.backend.explain(error);
      throw outage ? unavailable(`the database is unavailable: ${outage.message}`) : error;
    }
  }
}
