import { chownSync, copyFileSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { backUp } from '../../src/store/sqlite/backup.js';
import { restore } from '../../src/store/sqlite/restore.js';
import { saved } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
import { startServer } from '../support/server.js';
import { addKeys, intent, newFile, open, raw, setOf } from './support.js';

async function kidsIn(file: string) {
  const store = await open(file);
  return (await setOf(store).finally(() => store.close())).keys.map(({ kid }) => kid);
}

/** A file that is not in use, and a backup from before its last key. */
async function backedUp() {
  const [file, backup] = [newFile(), newFile()];
  const store = await open(file);
  await addKeys(store, 'early');
  await backUp(file, backup);
  await addKeys(store, 'late');
  await store.close();
  return { file, backup };
}

test('a restore after a roll-back and a crash keeps the JWTs of the older key good, with no SQL', async () => {
  const server = await startServer();
  const [{ database }, backup] = [server.deployment, newFile()];
  const env = { KEYTURN_DATABASE: database };
  const older = await server.activeKey();
  await server.activeKey();
  await keyturn(['backup', backup], { env });
  await raw(backup, "update signing_keys set published_until = 1 where state = 'retired'");
  await server.admin('POST', `signing-keys/${older.id}/activate`);
  const { token } = await server.sign();
  const refused = await keyturn(['restore', backup], { env });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('stop keyturn serve') });
  await server.stop('SIGKILL');

  expect(await keyturn(['restore', backup], { env })).toMatchObject({ code: 0, stderr: '' });
  const keep = (...args: string[]) => keyturn(['recover', 'keep-key', ...args], { env });
  const kept = await keep('--', older.kid);
  expect(Date.parse(/until (.*)\./.exec(kept.stdout)![1]!)).toBeGreaterThan(Date.now() + 86_000_000);
  expect(await keep('--for', '1m', '--', older.kid)).toEqual(kept);
  expect(await keep('unknown')).toMatchObject({ code: 1, stderr: expect.stringContaining('adopt it') });

  const restored = await server.restart();
  await restored.verify(token);
  const { data } = await restored.admin('GET', 'audit-events?filter[actor]=keyturn:recover');
  expect(data).toMatchObject([{ action: 'key.extended', target: older.id }]);
});

test('what was there is kept, and the copy is private and has its owner', async () => {
  const { file, backup } = await backedUp();
  if (process.getuid!() === 0) chownSync(file, 1, 1);
  const [{ uid }, original] = [statSync(file), readFileSync(backup)];
  const aside = await restore(backup, file);
  expect([statSync(file).uid, statSync(file).mode & 0o777]).toEqual([uid, 0o600]);
  expect([await kidsIn(file), await kidsIn(join(aside!, 'keyturn.db'))]).toEqual([
    ['early'],
    ['early', 'late'],
  ]);
  expect(readFileSync(backup)).toEqual(original);
});

test.each<[string, (file: string) => unknown]>([
  ['missing', (file) => rmSync(dirname(file), { recursive: true })],
  ['damaged', (file) => writeFileSync(file, 'notes '.repeat(1000))],
  ['without a table', (file) => raw(file, 'drop table keyturn_state')],
  ['without its version', (file) => raw(file, 'delete from keyturn_schema')],
  ['only a journal', (file) => (copyFileSync(file, `${file}-wal`), rmSync(file))],
])('a database that is %s is restored', async (_, spoil) => {
  const { file, backup } = await backedUp();
  await spoil(file);
  await restore(backup, file);
  expect(await kidsIn(file)).toEqual(['early']);
});

test('a bad backup, or a database that was moved, changes nothing', async () => {
  const { file, backup } = await backedUp();
  await expect(restore(saved('notes '.repeat(1000)), file)).rejects.toThrow(/not a SQLite database/);
  await expect(restore(saved(readFileSync(backup).subarray(0, 9000)), file)).rejects.toThrow(/damaged/);
  await expect(restore(newFile(), file)).rejects.toThrow(/the backup .* does not exist/);
  await expect(restore(saved(''), file)).rejects.toThrow(/is empty/);
  await expect(restore(backup, 'postgres://db/k')).rejects.toThrow(/load the dump/);
  await expect(restore(backup, dirname(file))).rejects.toThrow(/is a directory/);
  expect(await kidsIn(file)).toEqual(['early', 'late']);
  await raw(file, 'update keyturn_state set moved_at = 1');
  await expect(restore(backup, file)).rejects.toThrow(/was moved.*undo-migrate/);
  expect(readdirSync(dirname(file))).toEqual(['keyturn.db']);
});

test('generations under way are forgotten by a restore of any copy, or by a command', async () => {
  const [file, restored] = [newFile(), newFile()];
  const store = await open(file);
  await store.write((transaction) => transaction.addIntent(intent('01234567-89ab-4def-8123-456789abcdef')));
  await restore(file, restored);
  const { stdout } = await keyturn(['recover', 'forget-generations', '--database', file]);
  expect(stdout).toMatch(/\n0123456789ab4def8123456789abcdef\n$/);
  for (const each of [file, restored]) expect(await raw(each, 'select * from key_intents')).toEqual([]);
});
