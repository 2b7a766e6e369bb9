import { readFileSync } from 'node:fs';
import { sql } from 'kysely';
import { FORMATS } from '../../src/store/migrations/index.js';
import { openBackend } from '../../src/store/open.js';
import { query, type Postgres } from '../support/postgres.js';
import { newFile, raw } from './support.js';

// format-N/ holds a database that a release wrote, and what its API said of it. Never edit those: add a migration.

export const fixture = (format: number, name: string) =>
  readFileSync(new URL(`format-${format}/${name}`, import.meta.url), 'utf8');

export async function releasedFile(format: number) {
  const database = newFile();
  await raw(database, fixture(format, 'database.sql'));
  return database;
}

/** The same rows in PostgreSQL. */
export async function releasedOn(postgres: Postgres, format: number) {
  const [url, file] = [await postgres.newDatabase(), await releasedFile(format)];
  const backend = await openBackend(url);
  const statements = FORMATS.slice(0, format).flatMap(({ prepare }) => prepare('postgres', 0));
  await backend
    .migration(async (db) => {
      for (const statement of statements) await sql.raw(statement).execute(db);
    })
    .finally(() => backend.close());
  await raw(
    url,
    'delete from key_sets; delete from service_state; create table keyturn_schema (version integer not null)',
  );
  const inHex = (_: string, value: any) =>
    value?.type === 'Buffer' ? `\\x${Buffer.from(value).toString('hex')}` : value;
  for (const { name } of await raw(
    file,
    "select name from sqlite_schema where type = 'table' and name not like 'sqlite%'",
  )) {
    const rows = JSON.stringify(await raw(file, `select * from ${name}`), inHex);
    await query(url, `insert into ${name} select * from json_populate_recordset(null::${name}, $1)`, [rows]);
  }
  if (format > 1)
    await raw(url, "select setval(pg_get_serial_sequence('jwts', 'seq'), (select max(seq) from jwts))");
  return url;
}
