import { copyFileSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { backUp } from '../../src/store/sqlite/backup.js';
import { tempDir } from '../support/cleanup.js';
import { CLI, keyturn, run } from '../support/cli.js';
import { startServer } from '../support/server.js';
import { addHistory, addKeys, everything, intent, newFile, open, raw } from './support.js';

test('a backup of a busy service restores its keys and credentials', async () => {
  const server = await startServer();
  const { database } = server.deployment;
  const key = await server.activeKey();
  const { token } = await server.sign();

  const file = join(tempDir(), 'copy.db');
  let done = false;
  const backup = keyturn(['backup', file, '--database', database]).finally(() => (done = true));
  for (let n = 0; !done; n++) await server.admin('POST', 'clients', { name: `c${n}`, scopes: ['read'] });
  expect(await backup).toMatchObject({ code: 0, stderr: '' });
  expect(readdirSync(dirname(file))).toEqual(['copy.db']);
  expect(statSync(file).mode & 0o777).toBe(0o600);
  await server.admin('POST', 'clients', { name: 'late', scopes: ['read'] });

  await server.stop('SIGKILL');
  for (const suffix of ['', '-wal', '-shm']) rmSync(database + suffix);
  copyFileSync(file, database);
  const restored = await startServer({ deployment: server.deployment });
  await restored.verify(token);
  expect((await restored.sign()).kid).toBe(key.kid);
  expect((await restored.rest('GET', '/api/v1/admin/clients/late')).status).toBe(404);
  const clients = await restored.admin('GET', 'clients');
  const events = await restored.admin('GET', 'audit-events?filter[action]=client.created');
  expect(clients.meta.total).toBe(events.meta.total);
  await restored.activeKey();
});

test('the copy has everything but intents, and the source is not written', async () => {
  const [database, file] = [newFile(), newFile()];
  const store = await open(database);
  await addKeys(store, 'a');
  await store.write((transaction) => transaction.addIntent(intent('under-way')));
  const bytes = () => ['', '-wal'].map((suffix) => readFileSync(database + suffix, 'hex'));
  const before = bytes();
  expect((await keyturn(['backup', file], { env: { KEYTURN_DATABASE: database } })).code).toBe(0);
  expect(bytes()).toEqual(before);
  expect(await raw(file, 'select * from key_intents')).toEqual([]);
  expect(await everything(await open(file))).toEqual(await everything(store));
});

test('a refusal names its cause, and leaves no file', async () => {
  const [database, empty, foreign, file] = [newFile(), newFile(), newFile(), newFile()];
  await (await open(database)).close();
  writeFileSync(empty, '');
  await raw(foreign, 'create table recipes (name text)');
  await expect(backUp('postgres://db.invalid:1/keyturn', file)).rejects.toThrow(/pg_dump/);
  for (const target of ['postgres://db.invalid:1/keyturn', `${file}/`, '-'])
    await expect(backUp(database, target)).rejects.toThrow(/path of a new file/);
  await expect(backUp(newFile(), file)).rejects.toThrow(/does not exist/);
  await expect(backUp(empty, file)).rejects.toThrow(/is empty/);
  await expect(backUp(foreign, file)).rejects.toThrow(/not Keyturn's/);
  await expect(backUp(database, join(file, 'below.db'))).rejects.toThrow(/its directory does not exist/);
  expect(readdirSync(dirname(file))).toEqual([]);
  expect(statSync(empty).size).toBe(0);

  writeFileSync(file, 'precious');
  for (const taken of [file, database])
    await expect(backUp(database, taken)).rejects.toThrow(/never overwrites/);
  expect(readdirSync(dirname(file))).toEqual(['keyturn.db']);
  expect(readFileSync(file, 'utf8')).toBe('precious');
});

test('a copy that cannot be written whole, or a damaged source, leaves no file', async () => {
  const [database, file] = [newFile(), newFile()];
  await (await open(database)).close();
  await addHistory(database, 2000);
  const command = [process.execPath, CLI, 'backup', file, '--database', database];
  const limited = await run('bash', ['-c', 'ulimit -f 200; exec "$@"', 'bash', ...command]);
  expect(limited).toMatchObject({ code: 1, stderr: expect.stringMatching(/the backup .*disk is full/) });

  writeFileSync(database, readFileSync(database).fill(7, 500_000, 600_000));
  await expect(backUp(database, file)).rejects.toThrow(/it is damaged/);
  expect(readdirSync(dirname(file))).toEqual([]);
});
