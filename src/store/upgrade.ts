import { sql } from 'kysely';
import { rfc3339 } from '../core/clock.js';
import { ConfigError } from '../core/errors.js';
import type { Backend } from './backend.js';
import { FORMATS } from './migrations/index.js';
import { Reader } from './reader.js';
import type { Database } from './schema.js';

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

/** 0 for an empty database. Refuses, without writing, one that this version must not touch. */
export async function readVersion(db: Database, { dialect, name }: Backend): Promise<number> {
  if (dialect === 'postgres') await checkEncoding(db, name);
  const listing =
    dialect === 'sqlite'
      ? sql<{ name: string }>`select name from sqlite_schema where type = 'table'`
      : sql<{ name: string }>`select tablename as name from pg_tables
          where tablename = 'keyturn_schema' and schemaname = any (current_schemas(false))`;
  const tables = (await listing.execute(db)).rows.map((row) => row.name);
  if (tables.length === 0) return 0;
  if (!tables.includes('keyturn_schema'))
    throw new ConfigError(`the database ${name} is not Keyturn's; check the path`);
  const { version } = await db.selectFrom('keyturnSchema').select('version').executeTakeFirstOrThrow();
  if (version > FORMATS.length) {
    throw new ConfigError(
      `the database ${name} has format version ${version}, from a newer Keyturn; ` +
        `this one reads up to version ${FORMATS.length}, so upgrade it`,
    );
  }
  return version;
}

/** Applies the migrations that are due, inside an exclusive transaction. */
export async function applyMigrations(db: Database, backend: Backend): Promise<void> {
  const version = await readVersion(db, backend);
  if (version === 0) {
    await sql`create table keyturn_schema (version integer not null)`.execute(db);
    await db.insertInto('keyturnSchema').values({ version }).execute();
  }
  for (const step of FORMATS.slice(version).flat()) await step(db, backend);
  await db.updateTable('keyturnSchema').set({ version: FORMATS.length }).execute();
}

/** Brings the schema up to date, wholly or not at all. Writes nothing if it already is. */
export async function upgrade(backend: Backend): Promise<void> {
  const version = await backend.snapshot((db) => readVersion(db, backend));
  if (version < FORMATS.length) await backend.migration((db) => applyMigrations(db, backend));
}

/** Served beside its copy, on one token, it would destroy keys that the copy still needs. */
export async function refuseIfMoved(db: Database, { name }: Backend): Promise<void> {
  const { movedAt } = await new Reader(db).state();
  if (movedAt === null) return;
  throw new ConfigError(
    `the database ${name} was moved to PostgreSQL at ${rfc3339(movedAt)}; name that one in --database or KEYTURN_DATABASE, or give it up with keyturn recover undo-migrate`,
  );
}
