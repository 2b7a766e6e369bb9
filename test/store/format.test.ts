import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { formatOne } from '../../src/store/migrations/format-1.js';
import { openBackend } from '../../src/store/open.js';
import { transfer } from '../../src/store/transfer.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { Postgres, query } from '../support/postgres.js';
import { TestServer } from '../support/server.js';
import { everything, newFile, open, raw } from './support.js';

// format-1/ holds a database and what the API said of it. If a test here fails, add a migration: never edit those.

const fixture = (name: string) => readFileSync(new URL(`format-1/${name}`, import.meta.url), 'utf8');

async function firstFormat() {
  const database = newFile();
  await raw(database, fixture('database.sql'));
  return database;
}

/** The same rows in PostgreSQL. */
async function firstFormatOn(postgres: Postgres) {
  const url = await postgres.newDatabase();
  const backend = await openBackend(url);
  await backend.migration((db) => formatOne(db, backend)).finally(() => backend.close());
  const file = await firstFormat();
  await raw(
    url,
    'delete from key_sets; delete from service_state; create table keyturn_schema (version integer not null)',
  );
  for (const table of [
    'keyturn_schema',
    'service_state',
    'key_sets',
    'signing_keys',
    'clients',
    'audit_events',
  ]) {
    const rows = JSON.stringify(await raw(file, `select * from ${table}`));
    await query(url, `insert into ${table} select * from json_populate_recordset(null::${table}, $1)`, [
      rows,
    ]);
  }
  return url;
}

let postgres: Postgres;
beforeAll(async () => {
  postgres = await Postgres.create();
});

test('a database of format 1 opens whole', async () => {
  const { time, credential, answers } = JSON.parse(fixture('answers.json'));
  const [directory, database] = [tempDir(), await firstFormat()];
  const token = await openSoftHsmToken(directory, 'test');
  // At the time of the recording, no key is due to expire or rotate.
  const server = await new TestServer(
    { directory, database, token, credential },
    {
      nodeArgs: ['--import', fileURLToPath(new URL('../support/skew-clock.mjs', import.meta.url))],
      env: { CLOCK_SKEW_MS: String(Date.parse(time) - Date.now()) },
    },
  ).listening;
  for (const [path, data] of Object.entries<object>(answers)) {
    expect((await server.admin('GET', path)).data, path).toMatchObject(data);
  }
});

test('and then has the schema of a new one', async () => {
  const [old, fresh] = [await firstFormat(), newFile()];
  for (const database of [old, fresh]) await open(database);
  const schema = 'select name, sql from sqlite_schema order by name';
  expect(await raw(old, schema)).toEqual(await raw(fresh, schema));
});

test('so does one in PostgreSQL, and one that is moved there as it is', async () => {
  const moved = await postgres.newDatabase();
  await transfer(await firstFormat(), moved);
  const expected = await everything(await open(await firstFormat()));
  for (const url of [await firstFormatOn(postgres), moved])
    expect(await everything(await open(url))).toEqual(expected);
});

test('a migration that fails leaves format 1 as it was', async () => {
  for (const database of [await firstFormat(), await firstFormatOn(postgres)]) {
    await raw(database, 'alter table service_state add column own_revision integer');
    await expect(open(database)).rejects.toThrow(/own_revision/);
    expect(await raw(database, 'select version from keyturn_schema')).toEqual([{ version: 1 }]);
    await raw(database, 'alter table service_state drop column own_revision');
    await open(database);
  }
});

test('a migration that must wait, as for a dump, lets the running replicas read meanwhile', async () => {
  const url = await firstFormatOn(postgres);
  const dump = query(url, 'select pg_sleep(600) from clients limit 1').catch(() => undefined);
  const running = (what: string) => query(url, `select pid from pg_stat_activity where ${what}`);
  await expect.poll(() => running("wait_event = 'PgSleep'")).toHaveLength(1);
  const opened = open(url);
  await expect.poll(() => running("wait_event = 'relation'")).toHaveLength(1);
  expect(await raw(url, 'select from clients')).not.toEqual([]);
  await query(url, "select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'");
  await Promise.all([dump, opened]);
});
