import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { saved, tempDir } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';

const newPath = () => join(tempDir(), 'keyturn.db');

test('the database may be named in a file as an editor saves it, and a flag wins over a variable', async () => {
  const [byFile, direct, unused] = [newPath(), newPath(), newPath()];
  const file = saved(Buffer.from(`\ufeff${byFile}\r\n`, 'utf16le'));
  await keyturn(['init', '--database-file', file], { env: { KEYTURN_DATABASE: unused } });
  await keyturn(['init', '--database', direct], { env: { KEYTURN_DATABASE_FILE: saved(unused) } });
  expect([byFile, direct, unused].map(existsSync)).toEqual([true, true, false]);
  const again = await keyturn(['init'], { env: { KEYTURN_DATABASE_FILE: file } });
  expect(again.stderr).toContain('already set up');
});

test.each([
  [['--database-file', saved('')], 78, 'is empty'],
  [['--database-file', saved('postgres://a:secret@b\npostgres://c')], 78, 'on one line'],
  [['--database-file', 'postgres://a:secret@b'], 78, 'no such file'],
  [['--database-file', saved(newPath()), '--database', newPath()], 2, 'not both'],
  [[], 2, '--database'],
])('a mistake is refused without a word of the URL (%#)', async (args, code, cause) => {
  const outcome = await keyturn(['init', ...args]);
  expect(outcome).toMatchObject({ code, stderr: expect.stringContaining(cause) });
  expect(outcome.stderr).not.toContain('secret');
});

test('both variables are an error of set-up, unless one is empty', async () => {
  const env = { KEYTURN_DATABASE: newPath(), KEYTURN_DATABASE_FILE: saved(newPath()) };
  expect(await keyturn(['init'], { env })).toMatchObject({
    code: 78,
    stderr: expect.stringContaining('both set'),
  });
  expect(await keyturn(['init'], { env: { ...env, KEYTURN_DATABASE: '' } })).toMatchObject({ code: 0 });
});
