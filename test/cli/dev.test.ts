import { readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { keyturn, run } from '../support/cli.js';
import { startDev } from '../support/dev.js';
import { withFreePorts } from '../support/server.js';

// The tests share one directory, and follow it from start to start.

const cwd = tempDir();
const DATA = ['--data-dir', "my data's déjà vu"];
const credentialFile = join(cwd, DATA[1], 'admin-token');

let dev: Awaited<ReturnType<typeof startDev>>;
let first: Awaited<ReturnType<typeof paste>>;
beforeAll(async () => {
  dev = await startDev(DATA, { cwd });
});

/** Runs the printed calls in a shell in another directory. */
async function paste() {
  const calls = dev.greeting.split('another terminal:\n')[1].trim().split('\n');
  const { stdout } = await run('sh', ['-ec', calls.join('\necho\n')], { cwd: '/', env: { no_proxy: '*' } });
  const [signed, list, jwks] = stdout
    .trim()
    .split(/\n+/)
    .map((line) => JSON.parse(line));
  const { protectedHeader } = await jwtVerify(signed.token, createLocalJWKSet(jwks));
  return { ...protectedHeader, keys: list.meta.total, credential: readFileSync(credentialFile, 'utf8') };
}

test('the first start makes an RS256 key and a private credential, and its calls work as pasted', async () => {
  first = await paste();
  expect(first).toMatchObject({ alg: 'RS256', keys: 1 });
  expect(statSync(credentialFile).mode & 0o777).toBe(0o600);
  expect(dev.greeting).not.toContain(first.credential.trim());
});

test('a second dev on the same directory or port is refused, and the first goes on', async () => {
  const sameDirectory = await keyturn(['dev', ...DATA, ...withFreePorts(), '--algorithm', 'ES256'], { cwd });
  expect(sameDirectory).toMatchObject({ code: 1, stderr: expect.stringContaining(`as process ${dev.pid}`) });
  const address = new URL(dev.url).host;
  const samePort = await keyturn(['dev', ...withFreePorts('--listen', address), '--algorithm', 'ES256'], {
    cwd,
  });
  expect(samePort).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`${address}: it is already in use`),
  });
  expect(await paste()).toEqual(first);
});

test('a start after a kill has the same key and credential, with every scope', async () => {
  const env = () => ({ KEYTURN_URL: dev.url, KEYTURN_TOKEN: first.credential.trim() });
  const narrowing = await keyturn(['clients', 'update', 'admin', '--scopes', 'sign,admin'], { env: env() });
  expect(narrowing.code).toBe(0);
  await dev.stop('SIGKILL');
  dev = await startDev(DATA, { cwd });
  expect(await paste()).toEqual(first);
  expect((await keyturn(['clients', 'get', 'admin'], { env: env() })).stdout).toContain('verify');
  expect(await dev.stop('SIGINT')).toBe(0);
});

test('--algorithm activates another key beside the old one, and a lost credential is replaced', async () => {
  rmSync(credentialFile);
  const socket = `unix:${tempDir()}/a socket`;
  dev = await startDev([...DATA, '--algorithm', 'ES256', '--listen', socket], { cwd });
  const now = await paste();
  expect(now).toMatchObject({ alg: 'ES256', keys: 2 });
  expect(now.credential).not.toBe(first.credential);
  expect((await keyturn(['status', '--url', socket, '--token-file', credentialFile])).code).toBe(0);
});

test('an unknown algorithm is refused before anything is made', async () => {
  const directory = join(cwd, 'never');
  const { code, stderr } = await keyturn([
    'dev',
    '--data-dir',
    directory,
    ...withFreePorts(),
    '--algorithm',
    'HS256',
  ]);
  expect([code, statSync(directory, { throwIfNoEntry: false })]).toEqual([2, undefined]);
  expect(stderr).toContain('Allowed choices are RS256');
});

test('an algorithm that SoftHSM lacks is refused by name, and the next start works', async () => {
  const data = ['--data-dir', tempDir()];
  const refused = await keyturn(['dev', ...data, ...withFreePorts(), '--algorithm', 'ML-DSA-44']);
  expect(refused.stderr).toContain('cannot sign with ML-DSA-44');
  expect(await (await startDev(data, { cwd })).stop('SIGINT')).toBe(0);
});

test.each(['keyturn.db', 'pin', 'softhsm2.conf'])(
  "a directory with somebody else's %s is left alone",
  async (name) => {
    const directory = tempDir();
    writeFileSync(join(directory, name), 'precious');
    const { code, stderr } = await keyturn(['dev', '--data-dir', directory, ...withFreePorts()]);
    expect([code, stderr]).toEqual([
      78,
      expect.stringContaining(`holds ${name}, which keyturn dev did not make`),
    ]);
    expect([readdirSync(directory), readFileSync(join(directory, name), 'utf8')]).toEqual([
      [name],
      'precious',
    ]);
  },
);
