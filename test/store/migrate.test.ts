import { beforeAll, expect, test } from 'vitest';
import { backUp } from '../../src/store/sqlite/backup.js';
import { transfer } from '../../src/store/transfer.js';
import { keyturn, run } from '../support/cli.js';
import { Postgres, postgresProgram } from '../support/postgres.js';
import { startServer } from '../support/server.js';
import { addHistory, addKeys, everything, newFile, open, raw } from './support.js';

let postgres: Postgres;
beforeAll(async () => {
  postgres = await Postgres.create();
});

async function stateOf(file: string) {
  const store = await open(file);
  return everything(store).finally(() => store.close());
}

async function source() {
  const file = newFile();
  const store = await open(file);
  await addKeys(store, 'a');
  await store.close();
  return { file, state: await stateOf(file) };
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
  const original = await stateOf(database);
  const ended = await keyturn(['migrate', '--from', database], { env: { KEYTURN_TO: url } });
  expect(ended).toMatchObject({ code: 0, stdout: expect.stringContaining('keys 400, clients 1') });
  const again = startServer({ deployment: server.deployment });
  await expect(again).rejects.toThrow(/ended with 78: .* was moved to PostgreSQL/);
  await expect(transfer(database, restored)).rejects.toThrow(/was moved/);
  const undo = ['recover', 'undo-migrate', '--database', database];
  expect(await keyturn(undo)).toMatchObject({ code: 1, stderr: expect.stringContaining('pass --yes') });
  expect(await keyturn([...undo, '--yes'])).toMatchObject({
    code: 0,
    stdout: 'The file can be served again.\n',
  });
  expect(await stateOf(database)).toStrictEqual(original);

  const dump = await run(postgresProgram('pg_dump'), [url]);
  const load = await run(postgresProgram('psql'), ['--single-transaction', restored], { input: dump.stdout });
  expect(load).toMatchObject({ code: 0, stderr: '' });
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
  expect(copied).toEqual(from.state);
  await expect(transfer((await source()).file, to.url)).rejects.toThrow(/:\*\*\*@.* is not empty/);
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
  expect([await everything(to.store), await stateOf(from.file)]).toEqual([before, from.state]);
});

test('a source that is being served is refused, and stays in service', async () => {
  const [server, to] = [await startServer(), await target()];
  const { database } = server.deployment;
  await expect(transfer(database, to.url)).rejects.toThrow(/has it open; stop keyturn serve/);
  await server.activeKey();
  expect((await everything(to.store)).keys).toEqual([]);
  await server.stop('SIGKILL');
  expect(await transfer(database, to.url)).toMatchObject({ signingKeys: 1 });
});

test('so is a restored one that its server has not written to yet', async () => {
  const [{ file }, restored, to] = [await source(), newFile(), await target()];
  await backUp(file, restored);
  await open(restored);
  await expect(transfer(restored, to.url)).rejects.toThrow(/has it open/);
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
