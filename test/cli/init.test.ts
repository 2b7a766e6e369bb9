import { hash, randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { saved, tempDir } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
import { Postgres } from '../support/postgres.js';
import { newFile, raw } from '../store/support.js';
import { deploy, TestServer } from '../support/server.js';

test('init works once, and --reset-admin replaces the credential of a running server', async () => {
  const server = await new TestServer(await deploy()).listening;
  const whoAmI = (credential: string) => server.rest('GET', '/api/v1/whoami', undefined, { credential });
  const init = ['init', '--database', server.deployment.database];
  expect(await keyturn(init)).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('--reset-admin'),
  });
  expect((await whoAmI(server.credential)).body).toEqual({ name: 'admin', scopes: ['admin'] });

  const reset = await keyturn([...init, '--reset-admin']);
  expect(reset).toEqual({ code: 0, stdout: expect.stringMatching(/^kt_[\w-]+\n$/), stderr: '' });
  await expect.poll(async () => (await whoAmI(reset.stdout.trim())).status).toBe(200);
  expect((await whoAmI(server.credential)).status).toBe(401);
});

test('--reset-admin makes no database at a mistyped path', async () => {
  const database = join(tempDir(), 'mistyped.db');
  expect(await keyturn(['init', '--database', database, '--reset-admin'])).toMatchObject({
    code: 78,
    stdout: '',
  });
  expect(existsSync(database)).toBe(false);
});

const secret = () => randomBytes(32).toString('base64');

test.each(['SQLite', 'PostgreSQL'])(
  '--if-missing on %s can run at every start, and at once',
  async (dialect) => {
    const database = dialect === 'SQLite' ? newFile() : (await Postgres.create()).url();
    const credential = secret();
    const init = (text: string) =>
      keyturn(['init', '--if-missing', '--admin-token-file', saved(text)], {
        env: { KEYTURN_DATABASE: database },
      });
    const runs = await Promise.all([credential, `${credential}\n`, `\ufeff${credential}\r\n`].map(init));
    expect(runs.map(({ code, stdout, stderr }) => code + stdout + stderr).sort()).toEqual([
      '0The client "admin" has the credential in --admin-token-file.\n',
      '0The database is already set up.\n',
      '0The database is already set up.\n',
    ]);
    expect(await init(secret())).toMatchObject({ code: 0, stderr: expect.stringContaining('no client has') });
    expect(await raw(database, 'select name, credential_hash from clients')).toEqual([
      { name: 'admin', credential_hash: hash('sha256', credential) },
    ]);
  },
);

test("--reset-admin takes a credential from a file, unless it is another client's", async () => {
  const server = await new TestServer(await deploy()).listening;
  const reset = (input: string) =>
    keyturn(['init', '--database', server.deployment.database, '--reset-admin', '--admin-token-file', '-'], {
      input,
    });
  const { token } = await server.admin('POST', 'clients', { name: 'shop', scopes: ['sign'] });
  expect(await reset(token)).toMatchObject({ code: 1, stderr: expect.stringContaining('client "shop"') });
  const credential = secret();
  expect(await reset(credential)).toMatchObject({ code: 0, stdout: '' });
  const whoAmI = () => server.rest('GET', '/api/v1/whoami', undefined, { credential });
  await expect.poll(whoAmI).toMatchObject({ body: { name: 'admin' } });
});

test.each(['', 'changeme', 'x'.repeat(40), `${secret()} ${secret()}`, `eyJ${secret()}`])(
  'a credential that is weak or unusable is refused before anything is made (%#)',
  async (text) => {
    const database = newFile();
    const { code, stderr } = await keyturn([
      'init',
      '--database',
      database,
      '--admin-token-file',
      saved(text),
    ]);
    expect([code, existsSync(database)]).toEqual([78, false]);
    expect(stderr).toMatch(/^keyturn: --admin-token-file (must hold one word|is empty)/);
  },
);
