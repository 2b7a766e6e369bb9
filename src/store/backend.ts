import type { Clock } from '../core/clock.js';
import type { Database } from './schema.js';

/** What a reading is for. Following changes waits for no other, and reports hold up nothing, not even the thread. */
export type Purpose = Reading | 'follower';
/** A caller's own reading: of a few rows that an index finds, or a list or search, whose cost the caller chooses. */
export type Reading = 'lookups' | 'reports';

/** A caller gets one of these, so no caller can keep another waiting. */
export const REPORTS_AT_ONCE = 2;

/** Who wants to read. A call is one. */
export interface Asker {
  readonly caller: { readonly id: string };
  /** Why the answer is no longer wanted, if it is not. */
  gone(): Error | undefined;
  inTurn<T>(reading: Reading, work: () => Promise<T>): Promise<T>;
}

/** What differs between SQLite and PostgreSQL. */
export interface Backend {
  readonly dialect: 'sqlite' | 'postgres';
  /** The database as messages may name it, without a password. */
  readonly name: string;
  /** The clock that every process on this database goes by. */
  readonly clock: Clock;
  readonly db: Database;
  /** Set while this process is known to hold another database than the one that is named. */
  readonly lost?: string | undefined;
  /** Runs queries that must see one state of the database. */
  snapshot<T>(work: (db: Database) => Promise<T>, purpose?: Purpose): Promise<T>;
  /** Runs a durable transaction that no other one overlaps, and tells the listeners. */
  exclusive<T>(work: (db: Database) => Promise<T>): Promise<T>;
  /** As `exclusive`, for work that may take minutes, or wait for as long. */
  migration<T>(work: (db: Database) => Promise<T>): Promise<T>;
  /** As cheaply as it can be had. Brings `clock` up to date too. */
  readHead(): Promise<Head>;
  /** Undefined if the error is no outage. */
  explain(error: unknown): Outage | undefined;
  close(): Promise<void>;

  // Only a database server has the rest.
  /** Brings `clock` up to date. */
  readClock?(db: Database): Promise<void>;
  /** Names the run of commits that `db` is in. While the name stays, no commit has been lost. */
  history?(db: Database): Promise<string>;
  /** Calls back when another process may have written. Some writes may go unreported. */
  listen?(onWrite: () => void): void;
  /** Runs a login to the token, if possible while no other process does. */
  withLoginLock?<T>(logIn: () => Promise<T>): Promise<T>;
}

export interface Head {
  revision: number;
  /** The oldest format that may use the database. */
  version: number;
}

/** Why the database cannot be used, without SQL or secrets. */
export class Outage extends Error {
  /** It crosses from one thread to another, as the class does not. */
  readonly code = 'OUTAGE';

  constructor(
    message: string,
    /** Whether only a change of set-up cures it. */
    readonly lasting = false,
  ) {
    super(message);
  }
}
