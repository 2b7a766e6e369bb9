import { CamelCasePlugin, Kysely, PostgresDialect, sql, type RawBuilder } from 'kysely';
import type { Clock } from '../core/clock.js';
import type { Backend } from './backend.js';
import { createPool, listen } from './postgres-connections.js';
import { explainPostgres } from './postgres-faults.js';
import { parseUrl } from './postgres-url.js';
import type { Database, Tables } from './schema.js';

const CHANNEL = 'keyturn';
/** Advisory locks are a pair of numbers. The first spells "KeyT". */
const LOCK_CLASS = 0x4b657954;
/** The server ends a holder that falls silent for `idleMs`, so that a replica which is cut off blocks nobody. */
const LOCKS = { write: { id: 1, idleMs: 3000 }, login: { id: 2, idleMs: 15_000 } };
const LOCK_WAIT_MS = 4500;
const READ_IDLE_MS = 15_000;

/** Settings are made for the transaction alone, so that they hold behind a pooler. */
async function lock(db: Database, { id, idleMs }: (typeof LOCKS)['write']): Promise<void> {
  await sql`select
    set_config('idle_in_transaction_session_timeout', ${String(idleMs)}, true),
    set_config('lock_timeout', ${String(LOCK_WAIT_MS)}, true),
    case current_setting('synchronous_commit') when 'off' then set_config('synchronous_commit', 'on', true) end
  `.execute(db);
  await sql`select pg_advisory_xact_lock(${sql.lit(LOCK_CLASS)}, ${sql.lit(id)})`.execute(db);
}

export class PostgresBackend implements Backend {
  readonly dialect = 'postgres';
  readonly name: string;
  readonly db: Database;
  readonly clock: Clock;
  readonly explain = explainPostgres;
  /** The database's time of day, less this process's monotonic time. */
  private offset = 0;
  private readonly closing = new AbortController();
  private readonly url: string;

  constructor(location: string) {
    ({ name: this.name, connectionString: this.url } = parseUrl(location));
    const dialect = new PostgresDialect({ pool: createPool(this.url) });
    this.db = new Kysely<Tables>({ dialect, plugins: [new CamelCasePlugin()] });
    this.clock = {
      now: () => Math.round(performance.now() + this.offset),
      monotonic: () => performance.now(),
    };
  }

  snapshot<T>(work: (db: Database) => Promise<T>): Promise<T> {
    const transaction = this.db.transaction().setIsolationLevel('repeatable read');
    return transaction.execute(async (db) => {
      // Left open by a replica that is cut off, it would hold up vacuum and migrations for hours.
      await sql`set local idle_in_transaction_session_timeout = ${sql.lit(READ_IDLE_MS)}`.execute(db);
      return work(db);
    });
  }

  exclusive<T>(work: (db: Database) => Promise<T>): Promise<T> {
    // Under a stricter default, the transaction would see the state from before it had the lock.
    const transaction = this.db.transaction().setIsolationLevel('read committed');
    return transaction.execute(async (db) => {
      await lock(db, LOCKS.write);
      const result = await work(db);
      await sql`notify ${sql.id(CHANNEL)}`.execute(db);
      return result;
    });
  }

  async readClock(db: Database): Promise<void> {
    await this.readWithClock(db, sql`0`);
  }

  glance(): Promise<number> {
    return this.readWithClock(this.db, sql`(select revision from service_state)`);
  }

  /** A fail-over or a recovery is another start of a server, and a restore is another database or table. */
  async history(db: Database): Promise<string> {
    const name = sql<string>`concat_ws(' ', extract(epoch from pg_postmaster_start_time()),
      (select oid from pg_database where datname = current_database()), 'key_intents'::regclass::oid)`;
    return (await db.selectNoFrom(name.as('name')).executeTakeFirstOrThrow()).name;
  }

  listen(onWrite: () => void): void {
    void listen(this.url, CHANNEL, onWrite, this.closing.signal);
  }

  async takeTurn<T>(logIn: () => Promise<T>): Promise<T> {
    let attempt: Promise<T> | undefined;
    const turn = this.db.transaction().execute(async (db) => {
      await lock(db, LOCKS.login);
      await (attempt = logIn());
    });
    // Signing must come back even while the database is away.
    await turn.catch(() => undefined);
    return attempt ?? logIn();
  }

  close(): Promise<void> {
    this.closing.abort();
    return this.db.destroy();
  }

  private async readWithClock(db: Database, value: RawBuilder<number>): Promise<number> {
    const asked = performance.now();
    const { now, read } = await db
      .selectNoFrom([
        value.as('read'),
        sql<number>`(extract(epoch from clock_timestamp()) * 1000)::float8`.as('now'),
        // A standby may be any distance behind, so it must confirm nobody's view. There this fails.
        sql`case when pg_is_in_recovery() then pg_current_wal_lsn() end`.as('refusal'),
      ])
      .executeTakeFirstOrThrow();
    // The reading was taken at some moment of the round trip. An offset that agrees with it stays.
    this.offset = Math.min(Math.max(this.offset, now - performance.now()), now - asked);
    return read;
  }
}
