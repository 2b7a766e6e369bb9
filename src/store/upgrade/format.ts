import { sql } from 'kysely';
import { ConfigError } from '../../core/errors.js';
import type { Backend } from '../backend.js';
import { FORMAT, FORMATS } from '../migrations/index.js';
import type { Database } from '../schema.js';

// An upgrade passes three marks, and each is stored:
//   prepared   The tables of this format exist. Replicas of the one before still work.
//   version    Older replicas are shut out. One that is cut off may sign for a little longer.
//   features   None of them signs any more, so what they would not enforce may be used.

export interface Stage {
  /** 0 for an empty database. */
  version: number;
  prepared: number;
}

export function newerFormat(name: string, version: number): string | undefined {
  if (version <= FORMAT) return undefined;
  return (
    `the database ${name} has format version ${version}, from a newer Keyturn; ` +
    `this one reads up to version ${FORMAT}, so upgrade it`
  );
}

/** In another encoding, a change would fail over one character of its reason: a revocation, say. */
async function checkEncoding(db: Database, name: string): Promise<void> {
  const setting = sql<string>`current_setting('server_encoding')`.as('encoding');
  const { encoding } = await db.selectNoFrom(setting).executeTakeFirstOrThrow();
  // SQL_ASCII keeps whatever bytes it is given.
  if (encoding !== 'UTF8' && encoding !== 'SQL_ASCII')
    throw new ConfigError(
      `the database ${name} has the encoding ${encoding}; create it with ENCODING 'UTF8'`,
    );
}

/** Refuses, without writing, a database that this version must not touch. */
export async function readStage(db: Database, { dialect, name }: Backend): Promise<Stage> {
  if (dialect === 'postgres') await checkEncoding(db, name);
  const listing =
    dialect === 'sqlite'
      ? sql<{ name: string }>`select name from sqlite_schema where type = 'table'`
      : sql<{ name: string }>`select tablename as name from pg_tables
          where tablename = 'keyturn_schema' and schemaname = any (current_schemas(false))`;
  const tables = (await listing.execute(db)).rows.map((row) => row.name);
  if (tables.length === 0) return { version: 0, prepared: 0 };
  if (!tables.includes('keyturn_schema'))
    throw new ConfigError(`the database ${name} is not Keyturn's; check the path`);
  const { version, prepared } = await db.selectFrom('keyturnSchema').selectAll().executeTakeFirstOrThrow();
  const refusal = newerFormat(name, version);
  if (refusal) throw new ConfigError(refusal);
  return { version, prepared: prepared ?? version };
}

export function stageOf(backend: Backend): Promise<Stage> {
  return backend.snapshot((db) => readStage(db, backend));
}

/**
 * Prepares this format, and shuts out every replica older than `oldest`. A new database has none to wait for. This and
 * the next two run inside an exclusive transaction.
 */
export async function migrate(db: Database, backend: Backend, oldest: number): Promise<void> {
  const stage = await readStage(db, backend);
  const isNew = stage.version === 0;
  if (isNew) {
    await sql`create table keyturn_schema (version integer not null)`.execute(db);
    await db.insertInto('keyturnSchema').values({ version: 0 }).execute();
  }
  const version = isNew ? FORMAT : Math.max(stage.version, oldest);
  for (const [index, { prepare, finish }] of FORMATS.entries()) {
    const due = [
      ...(index >= stage.prepared ? prepare(backend.dialect, backend.clock.now()) : []),
      ...(index >= stage.version && index < version ? finish : []),
    ];
    for (const statement of due) await sql.raw(statement).execute(db);
  }
  const prepared = Math.max(stage.prepared, FORMAT);
  await db.updateTable('keyturnSchema').set({ version, prepared }).execute();
  if (isNew) await turnFeaturesOn(db);
}

/** Only once no older replica can be signing. */
export async function turnFeaturesOn(db: Database): Promise<void> {
  await db.updateTable('keyturnState').set({ features: FORMAT, peakStaleness: null }).execute();
}

/** Both steps at once, for a database that no other process uses. */
export async function migrateAlone(db: Database, backend: Backend): Promise<void> {
  await migrate(db, backend, FORMAT);
  await turnFeaturesOn(db);
}
