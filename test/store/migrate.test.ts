import { readFileSync } from 'node:fs';
import pg from 'pg';
import { beforeAll, expect, test } from 'vitest';
import { transfer } from '../../src/store/transfer.js';
import { keyturn, run } from '../support/cli.js';
import { Postgres, postgresProgram } from '../support/postgres.js';
import { startServer } from '../support/server.js';
import { addHistory, addKeys, everything, newFile, open, raw } from './support.js';

let postgres: Postgres;
beforeAll(async () => {
  postgres = await Postgres.create();
});

async function source() {
  const file = newFile();
  const store = await open(file);
  await addKeys(store, 'a');
  return { file, store };
}

async function target() {
  const url = await postgres.newDatabase();
  return { url, store: await open(url) };
}

test('a service moves to PostgreSQL, and through pg_dump, with its keys and credentials', async () => {
  const server = await startServer();
  const { database } = server.deployment;
  await server.activeKey();
  const { token } = await server.sign();
  const key = await server.activeKey();
  await server.stop();
  await addHistory(database, 398);

  const [url, restored] = [await postgres.newDatabase(), await postgres.newDatabase()];
  const before = readFileSync(database, 'hex');
  const ended = await keyturn(['migrate', '--from', database], { env: { KEYTURN_TO: url } });
  expect(ended).toMatchObject({ code: 0, stdout: expect.stringContaining('keys 400, clients 1') });
  expect(readFileSync(database, 'hex')).toBe(before);

  const dump = await run(postgresProgram('pg_dump'), [url]);
  const load = await run(postgresProgram('psql'), ['--single-transaction', restored], { input: dump.stdout });
  expect(load).toMatchObject({ code: 0, stderr: '' });
  const original = await everything(await open(database));
  for (const copy of [url, restored]) expect(await everything(await open(copy))).toStrictEqual(original);

  const moved = await startServer({ deployment: { ...server.deployment, database: restored } });
  await moved.verify(token);
  expect((await moved.sign()).kid).toBe(key.kid);
  const next = await moved.activeKey();
  expect((await moved.sign()).kid).toBe(next.kid);
});

test('a target that has only its schema is empty, and then no longer', async () => {
  const [from, to] = [await source(), await target()];
  await transfer(from.file, to.url);
  const copied = await everything(to.store);
  expect(copied).toEqual(await everything(from.store));
  await addKeys(from.store, 'b');
  await expect(transfer(from.file, to.url)).rejects.toThrow(/:\*\*\*@.* is not empty/);
  expect(await everything(to.store)).toEqual(copied);
});

test('a copy that differs is not kept', async () => {
  const [from, to] = [await source(), await target()];
  await raw(
    to.url,
    `create function spoil() returns trigger language plpgsql as $$ begin new.kid = 'x'; return new; end $$;
     create trigger spoil before insert on signing_keys for each row execute function spoil()`,
  );
  const before = await everything(to.store);
  await expect(transfer(from.file, to.url)).rejects.toThrow(/signing_keys differs/);
  expect(await everything(to.store)).toEqual(before);
});

test('a source that changes during the copy is noticed', async () => {
  const [from, to] = [await source(), await target()];
  const blocker = new pg.Client(to.url);
  await blocker.connect();
  await blocker.query('begin; lock audit_events');
  const outcome = transfer(from.file, to.url).catch((error) => error.message);
  const waiting = async () => (await blocker.query('select from pg_locks where not granted')).rowCount;
  await expect.poll(waiting).toBe(1);
  await addKeys(from.store, 'b');
  await blocker.end();
  expect(await outcome).toMatch(/changed during the copy/);
  expect((await everything(to.store)).keys).toEqual([]);
});

test('the wrong kind of database, or a missing one, is refused before the target is touched', async () => {
  const [{ file }, url] = [await source(), await postgres.newDatabase()];
  await expect(transfer(url, url)).rejects.toThrow('--from must be a SQLite file');
  await expect(transfer(file, newFile())).rejects.toThrow('--to must be a postgres:// URL');
  await expect(transfer(newFile(), url)).rejects.toThrow(/does not exist/);
  await raw(file, 'update keyturn_schema set version = 99');
  await expect(transfer(file, url)).rejects.toThrow(/newer Keyturn/);
  expect(await raw(url, "select from pg_tables where schemaname = 'public'")).toEqual([]);
});
