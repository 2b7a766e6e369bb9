import { copyFileSync, renameSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { backUp } from '../../src/store/sqlite/backup.js';
import { keyturn } from '../support/cli.js';
import { startServer } from '../support/server.js';
import { addKeys, asker, newFile, open, raw, setOf } from './support.js';

/** A file in service, with a backup and a plain copy from before its last key. */
async function served() {
  const file = newFile();
  const store = await open(file);
  await addKeys(store, 'early');
  await backUp(file, `${file}.backup`);
  await raw(file, 'pragma wal_checkpoint(truncate)');
  copyFileSync(file, `${file}.copy`);
  await addKeys(store, 'late');
  return { file, store };
}

test.each<[string, RegExp, (file: string) => unknown]>([
  ['deleted', /file has been deleted/, (file) => rmSync(file)],
  ['replaced', /file has been deleted, moved or replaced/, (file) => renameSync(`${file}.backup`, file)],
  ['robbed of its journal', /-wal file has been deleted/, (file) => rmSync(`${file}-wal`)],
  ['emptied', /written over/, (file) => writeFileSync(file, '')],
  ['written over with a backup', /written over/, (file) => copyFileSync(`${file}.backup`, file)],
])('a file that is %s takes no change and confirms nothing', async (_, cause, spoil) => {
  const { file, store } = await served();
  spoil(file);
  const refused = { code: 'unavailable', message: expect.stringMatching(cause) };
  await expect(addKeys(store, 'lost')).rejects.toMatchObject(refused);
  await expect(store.poll(-1)).rejects.toMatchObject(refused);
  await expect(store.report(asker(), (reader) => reader.state())).rejects.toMatchObject(refused);
  expect(store.lost).toMatch(cause);
});

test('nor does one that is written over with an older plain copy', async () => {
  const { file, store } = await served();
  await raw(file, 'pragma wal_checkpoint(truncate)');
  await store.poll(-1);
  copyFileSync(`${file}.copy`, file);
  await expect(addKeys(store, 'lost')).rejects.toThrow(/written over/);
});

test('a file that goes in the middle of a change fails that change', async () => {
  const { file, store } = await served();
  await expect(store.write(async () => rmSync(file))).rejects.toThrow(/has been deleted/);
});

test('a file that is moved keeps every commit, and leaves no journal for the one in its place', async () => {
  const { file, store } = await served();
  renameSync(file, `${file}.moved`);
  await expect(store.poll(-1)).rejects.toThrow(/moved/);
  expect(statSync(`${file}-wal`).size).toBe(0);
  await store.close();
  expect((await setOf(await open(`${file}.moved`))).keys).toHaveLength(2);
});

test("another process's checkpoint, vacuum or touch is no loss", async () => {
  const { file, store } = await served();
  for (const statement of ['pragma wal_checkpoint(truncate)', 'vacuum', 'pragma wal_checkpoint(restart)']) {
    await raw(file, statement);
    utimesSync(file, 1, 1);
    await addKeys(store, statement);
  }
  expect(await keyturn(['init', '--reset-admin', '--database', file])).toMatchObject({ code: 0 });
  expect((await setOf(store)).keys).toHaveLength(5);
});

test('the service stops signing and is unready while its file is away, and still serves its keys', async () => {
  const server = await startServer();
  const { kid } = await server.activeKey();
  const file = server.deployment.database;
  renameSync(file, `${file}.moved`);
  await expect.poll(() => server.rest('GET', '/readyz')).toMatchObject({ status: 503 });
  await expect(server.sign()).rejects.toThrow(/503.*is lost: its file has been deleted/);
  await expect(server.admin('POST', 'clients', { name: 'a', scopes: ['sign'] })).rejects.toThrow(/503/);
  expect(await server.jwks()).toMatchObject({ keys: [{ kid }] });

  renameSync(`${file}.moved`, file);
  await expect.poll(() => server.rest('GET', '/readyz')).toMatchObject({ status: 200 });
  expect((await server.sign()).kid).toBe(kid);
});

test('opening a file writes nothing, so that a full disk prevents no start', async () => {
  const { file } = await served();
  const { size } = statSync(`${file}-wal`);
  await open(file);
  expect(statSync(`${file}-wal`).size).toBe(size);
});
