import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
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
