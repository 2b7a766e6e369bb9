import { CamelCasePlugin, Kysely, PostgresDialect, sql, type RawBuilder } from 'kysely';
import type { Clock } from '../../core/clock.js';
import { systemCodeOf } from '../../core/errors.js';
import { REPORTS_AT_ONCE, type Backend, type Head, type Purpose } from '../backend.js';
import { Connections, type PoolLimits } from './connections.js';
import { DURABLE } from './durable.js';
import { explainPostgres, notPrimary } from './faults.js';
import { readSettings } from './settings.js';
import type { Database, Tables } from '../schema.js';

const CHANNEL = 'keyturn';
/** Advisory locks are a pair of numbers. The first spells "KeyT". */
const LOCK_CLASS = 0x4b657954;
/** The server ends a holder that falls silent for `idleMs`, so that a replica which is cut off blocks nobody. */
const LOCKS = { write: { id: 1, idleMs: 3000 }, login: { id: 2, idleMs: 15_000 } };
const READ_IDLE_MS = 15_000;
const STATEMENT_MS = 4500;
const HEAD = sql`json_build_array((select version from keyturn_schema), (select revision from keyturn_state))`;

/** Each kind of work has its own connections, so that none waits for another. With the listener they are seven. */
const POOLS = {
  follower: { max: 1, statementMs: STATEMENT_MS },
  // Writers take turns anyway.
  writer: { max: 1, statementMs: STATEMENT_MS },
  lookups: { max: 2, statementMs: STATEMENT_MS },
  reports: { max: REPORTS_AT_ONCE, statementMs: 15_000 },
  // Used at the start alone. It may build an index, or wait for a replica that does.
  migrations: { max: 1, statementMs: 0 },
} satisfies Record<string, PoolLimits>;
type Pool = keyof typeof POOLS;

/** Made for the transaction alone, so that they hold behind a pooler. The server ends one that falls silent. */
function timeouts(pool: Pool, idleMs: number): RawBuilder<unknown> {
  return sql`set_config('statement_timeout', ${String(POOLS[pool].statementMs)}, true),
    set_config('idle_in_transaction_session_timeout', ${String(idleMs)}, true)`;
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
  private readonly connections: Connections;
  private readonly pools = new Map<Pool, Database>();

  constructor(location: string) {
    const settings = readSettings(location);
    this.name = settings.name;
    this.connections = new Connections(settings);
    this.db = this.pool('lookups');
    this.clock = {
      now: () => Math.round(performance.now() + this.offset),
      monotonic: () => performance.now(),
    };
  }

  snapshot<T>(work: (db: Database) => Promise<T>, purpose: Purpose = 'lookups'): Promise<T> {
    const transaction = this.pool(purpose).transaction().setIsolationLevel('repeatable read');
    return transaction.execute(async (db) => {
      // Left open by a replica that is cut off, it would hold up vacuum and migrations for hours.
      await sql`select ${timeouts(purpose, READ_IDLE_MS)}`.execute(db);
      return work(db);
    });
  }

  exclusive<T>(work: (db: Database) => Promise<T>): Promise<T> {
    return this.locked('writer', LOCKS.write, async (db) => {
      const result = await work(db);
      await sql`notify ${sql.id(CHANNEL)}`.execute(db);
      return result;
    });
  }

  async migration<T>(work: (db: Database) => Promise<T>): Promise<T> {
    try {
      for (let attempt = 1; ; attempt++) {
        try {
          return await this.locked('migrations', { ...LOCKS.write, idleMs: READ_IDLE_MS }, async (db) => {
            // While it waits to change a table, behind a dump say, the running replicas cannot read that table.
            await sql`set local lock_timeout = 2000`.execute(db);
            return work(db);
          });
        } catch (error) {
          // That, or a deadlock with a replica which reads the tables in another order.
          if (!/^(55P03|40P01)$/.test(systemCodeOf(error) ?? '') || attempt === 5) throw error;
        }
      }
    } finally {
      await this.pool('migrations').destroy();
      this.pools.delete('migrations');
    }
  }

  async readClock(db: Database): Promise<void> {
    await this.readWithClock(db, sql`null`);
  }

  async readHead(): Promise<Head> {
    const [version, revision] = await this.readWithClock<[number, number]>(this.pool('follower'), HEAD);
    return { version, revision };
  }

  /** A fail-over or a recovery is another start of a server, and a restore is another database or table. */
  async history(db: Database): Promise<string> {
    const name = sql<string>`concat_ws(' ', extract(epoch from pg_postmaster_start_time()),
      (select oid from pg_database where datname = current_database()), 'key_intents'::regclass::oid)`;
    return (await db.selectNoFrom(name.as('name')).executeTakeFirstOrThrow()).name;
  }

  listen(onWrite: () => void): void {
    void this.connections.listen(CHANNEL, onWrite, this.closing.signal);
  }

  async withLoginLock<T>(logIn: () => Promise<T>): Promise<T> {
    let attempt: Promise<T> | undefined;
    const turn = this.locked('lookups', LOCKS.login, () => (attempt = logIn()));
    // Signing must come back even while the database is away.
    await turn.catch(() => undefined);
    return attempt ?? logIn();
  }

  async close(): Promise<void> {
    this.closing.abort();
    await Promise.all([...this.pools.values()].map((db) => db.destroy()));
  }

  private pool(name: Pool): Database {
    let db = this.pools.get(name);
    if (!db) {
      const dialect = new PostgresDialect({ pool: this.connections.pool(POOLS[name]) });
      this.pools.set(name, (db = new Kysely<Tables>({ dialect, plugins: [new CamelCasePlugin()] })));
    }
    return db;
  }

  private locked<T>(
    pool: Pool,
    { id, idleMs }: typeof LOCKS.write,
    work: (db: Database) => Promise<T>,
  ): Promise<T> {
    // Under a stricter default, the transaction would see the state from before it had the lock.
    const transaction = this.pool(pool).transaction().setIsolationLevel('read committed');
    return transaction.execute(async (db) => {
      await sql`select ${timeouts(pool, idleMs)}, set_config('lock_timeout', '0', true), ${DURABLE}`.execute(
        db,
      );
      await sql`select pg_advisory_xact_lock(${sql.lit(LOCK_CLASS)}, ${sql.lit(id)})`.execute(db);
      return work(db);
    });
  }

  private async readWithClock<T>(db: Database, value: RawBuilder<unknown>): Promise<T> {
    const asked = performance.now();
    const { now, read, frozen } = await db
      .selectNoFrom([
        value.as('read'),
        sql<number>`(extract(epoch from clock_timestamp()) * 1000)::float8`.as('now'),
        // A standby may be any distance behind, so it must confirm nobody's view. There this fails.
        sql`case when pg_is_in_recovery() then pg_current_wal_lsn() end`.as('refusal'),
        sql<boolean>`current_setting('transaction_read_only') = 'on'`.as('frozen'),
      ])
      .executeTakeFirstOrThrow();
    // So may a former primary that was made read-only and left running.
    if (frozen && this.connections.needsWritable) {
      this.connections.moveOn();
      throw notPrimary('it is read-only');
    }
    // The reading was taken at some moment of the round trip. An offset that agrees with it stays.
    this.offset = Math.min(Math.max(this.offset, now - performance.now()), now - asked);
    return read as T;
  }
}
