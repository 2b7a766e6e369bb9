import { closeSync, existsSync, mkdirSync, openSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import Sqlite from 'better-sqlite3';
import { CamelCasePlugin, Kysely, SqliteDialect, sql } from 'kysely';
import type { Clock } from '../../core/clock.js';
import { ConfigError, addonMissing, isAddonMissing, messageOf, systemCodeOf } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { Outage, type Backend, type Head, type Purpose } from '../backend.js';
import type { Database } from '../schema.js';
import { threadedSqlite } from './report-dialect.js';
import { FileWatch, marked } from './file-watch.js';

/** SQLite waits for a lock on the serving thread, so it waits briefly and the rest is spent asleep. */
const BUSY_MS = 5;
const PATIENCE_MS = 5000;
const MIGRATION_PATIENCE_MS = 120_000;

const CAUSES: [RegExp, string, boolean][] = [
  [/^SQLITE_(FULL|IOERR_(WRITE|SHMSIZE))/, 'its disk is full or cannot be written; free some space', false],
  [/^SQLITE_(BUSY|LOCKED|PROTOCOL)/, 'another process holds its lock; try again', false],
  [/^SQLITE_IOERR/, 'its disk reports an error', false],
  [
    /^SQLITE_(READONLY|CANTOPEN|PERM)/,
    'it, or its directory, cannot be written; check the permissions',
    true,
  ],
  [/^SQLITE_NOTADB/, 'it is not a SQLite database', true],
  [/^SQLITE_CORRUPT/, 'it is damaged; restore a backup', true],
];

/** `sole` writes, and only while no other process has the file open. */
export type Access = 'read' | 'write' | 'create' | 'sole';

function openFile(path: string, access: Access): Sqlite.Database {
  if (access !== 'create' && !existsSync(path)) {
    throw new ConfigError(
      `the database ${quote(path)} does not exist; check the path, or make it with keyturn init`,
    );
  }
  try {
    if (!existsSync(path)) {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      // SQLite gives its journal files the mode of this one.
      closeSync(openSync(path, 'a', 0o600));
    }
    // An absolute path, so that no name is taken for ":memory:" or a URI.
    const file = new Sqlite(resolve(path), {
      fileMustExist: true,
      readonly: access === 'read',
      timeout: BUSY_MS,
    });
    if (access === 'sole') file.pragma('locking_mode = exclusive');
    return file;
  } catch (error) {
    if (isAddonMissing(error)) throw new ConfigError(addonMissing('better-sqlite3'));
    throw new ConfigError(`cannot open the database ${quote(path)}: ${messageOf(error)}`);
  }
}

async function whenFree<T>(attempt: () => Promise<T>, patience = PATIENCE_MS): Promise<T> {
  const deadline = performance.now() + patience;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (!systemCodeOf(error)?.startsWith('SQLITE_BUSY') || performance.now() > deadline) throw error;
      await sleep(10 + 20 * Math.random());
    }
  }
}

export class SqliteBackend implements Backend {
  readonly dialect = 'sqlite';
  readonly name: string;
  readonly db: Database;
  lost: string | undefined;
  private readonly file: Sqlite.Database;
  private readonly reports: Database;
  private tuned = false;
  private watch: FileWatch | undefined;

  constructor(
    path: string,
    private readonly access: Access,
    readonly clock: Clock,
  ) {
    this.name = quote(path);
    this.file = openFile(path, access);
    const plugins = [new CamelCasePlugin()];
    this.db = new Kysely({ dialect: new SqliteDialect({ database: this.file }), plugins });
    this.reports = new Kysely({ dialect: threadedSqlite(resolve(path)), plugins });
  }

  snapshot<T>(work: (db: Database) => Promise<T>, purpose?: Purpose): Promise<T> {
    if (purpose !== 'reports') return this.transaction('begin', work);
    // A new thread opens whatever is at the path, so that is checked first.
    return this.readHead().then(() => this.reports.transaction().execute(work));
  }

  migration<T>(work: (db: Database) => Promise<T>): Promise<T> {
    return whenFree(() => this.exclusive(work), MIGRATION_PATIENCE_MS);
  }

  async exclusive<T>(work: (db: Database) => Promise<T>): Promise<T> {
    // Left until the first write, so that a database which is refused stays untouched.
    if (!this.tuned) {
      await whenFree(async () => {
        await sql`pragma journal_mode = wal`.execute(this.db);
        await sql`pragma synchronous = full`.execute(this.db);
        await sql`pragma fullfsync = on`.execute(this.db);
      });
      this.tuned = true;
    }
    return this.transaction('begin immediate', (db) => marked(this.file, () => work(db)));
  }

  /** Writes one state of the database to an empty file. */
  async copyTo(path: string): Promise<void> {
    await whenFree(() => sql`vacuum into ${path}`.execute(this.db));
  }

  readHead(): Promise<Head> {
    return this.snapshot((db) =>
      db
        .selectFrom(['keyturnSchema', 'keyturnState'])
        .select(['version', 'revision'])
        .executeTakeFirstOrThrow(),
    );
  }

  explain(error: unknown): Outage | undefined {
    if (error instanceof Outage) return error;
    const code = systemCodeOf(error) ?? '';
    if (this.access === 'sole' && code.startsWith('SQLITE_BUSY'))
      return new Outage('another process has it open; stop keyturn serve and try again');
    const [, message, lasting] = CAUSES.find(([codes]) => codes.test(code)) ?? [];
    return message === undefined ? undefined : new Outage(message, lasting);
  }

  async close(): Promise<void> {
    await this.reports.destroy();
    await this.db.destroy();
    this.file.close();
  }

  private checkFile(): void {
    try {
      this.watch?.check();
      this.lost = undefined;
    } catch (error) {
      if (error instanceof Outage) this.lost = error.message;
      throw error;
    }
  }

  private transaction<T>(begin: 'begin' | 'begin immediate', work: (db: Database) => Promise<T>): Promise<T> {
    return whenFree(() =>
      this.db.connection().execute(async (db) => {
        // Queued transactions would otherwise run one after another, with no call served in between.
        await setImmediate();
        this.checkFile();
        this.file.exec(begin);
        try {
          const result = await work(db);
          this.file.exec('commit');
          if (begin !== 'begin') {
            this.watch ??= new FileWatch(this.file);
            this.checkFile();
          }
          return result;
        } finally {
          // After a full disk SQLite has already rolled back, and a second rollback would hide the cause.
          if (this.file.inTransaction) this.file.exec('rollback');
        }
      }),
    );
  }
}
