import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { startWithFaults } from '../api/slow-server.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { CLI, run } from '../support/cli.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';
import { commandsFor, type Commands } from './support.js';

const WRONG = `kt_${'x'.repeat(43)}`;

let server: TestServer;
let faults: FaultModule;
let { cli, ok } = {} as Commands;
beforeAll(async () => {
  ({ server, faults } = await startWithFaults());
  ({ cli, ok } = commandsFor(server));
  await server.activeKey();
});

const saying = (code: number, text: string) => ({ code, stdout: '', stderr: expect.stringContaining(text) });

async function otherServer(listener: RequestListener) {
  const other = createServer(listener).listen(0, '127.0.0.1');
  onCleanup(() => other.close().closeAllConnections());
  await once(other, 'listening');
  return `http://127.0.0.1:${(other.address() as AddressInfo).port}`;
}

test('a credential file reads as people save it, and --token-file counts before KEYTURN_TOKEN', async () => {
  const file = join(tempDir(), 'token');
  writeFileSync(file, Buffer.from(`\ufeff${server.credential}\r\n`, 'utf16le'));
  expect(await ok(['status', '--token-file', file], { env: { KEYTURN_TOKEN: WRONG } })).toMatch(
    /^ready +true/,
  );
  expect(await cli(['status'], { env: { KEYTURN_TOKEN_FILE: file } })).toEqual(
    saying(78, 'both KEYTURN_TOKEN and'),
  );
});

test('a wrong credential says where it was read from, and is not repeated', async () => {
  const file = join(tempDir(), 'token');
  writeFileSync(file, WRONG);
  for (const [env, expected] of [
    [{ KEYTURN_TOKEN: WRONG }, saying(1, 'read from KEYTURN_TOKEN')],
    [{ KEYTURN_TOKEN: '', KEYTURN_TOKEN_FILE: file }, saying(1, `read from "${file}" (KEYTURN_TOKEN_FILE)`)],
    [{ KEYTURN_TOKEN: '', KEYTURN_TOKEN_FILE: WRONG }, saying(78, 'there is no such file')],
    [
      { KEYTURN_TOKEN: `${WRONG}\nmore` },
      saying(78, 'KEYTURN_TOKEN must hold the credential and nothing else'),
    ],
    [{ KEYTURN_TOKEN: undefined }, saying(1, 'set KEYTURN_TOKEN')],
  ] as const) {
    const outcome = await cli(['sets', 'list'], { env });
    expect(outcome).toEqual(expected);
    expect(outcome.stderr).not.toContain(WRONG);
  }
});

test('a server that cannot be reached is named, with exit code 69', async () => {
  for (const [url, cause] of [
    [`unix:${tempDir()}/absent`, 'nothing listens there'],
    [`http://${server.addresses.grpc}`, 'it does not speak HTTP/1.1'],
    [`https://${server.addresses.http}`, ''],
  ]) {
    expect(await cli(['status', '--url', url])).toEqual(
      saying(69, `cannot reach Keyturn at ${url}: ${cause}`),
    );
  }
  const silent = await otherServer(() => undefined);
  expect(await cli(['keys', 'rotate', '--url', silent, '--timeout', '0.5s'])).toEqual(
    saying(69, 'no answer within 0.5s'),
  );
});

test("a path in --url goes before the API's, and a redirect is not followed", async () => {
  const paths: unknown[] = [];
  const url = await otherServer((request, response) => {
    paths.push(request.url);
    response.writeHead(302, { location: '/sign-in' }).end('<html>');
  });
  expect(await cli(['status', '--url', `${url}/keyturn/`])).toEqual(saying(1, 'answered HTTP 302'));
  expect(paths).toEqual(['/keyturn/api/v1/admin/status']);
});

test.each(['clients delete x', 'clients replace-credential x', 'keys list', 'jwks'])(
  'a server that answers 200 to anything does not make "%s" succeed',
  async (command) => {
    const url = await otherServer((_request, response) => response.end('{"status":"ok"}'));
    expect(await cli([...command.split(' '), '--url', url])).toEqual(saying(1, 'not as Keyturn does'));
  },
);

test('a request that is too large is not sent, and invites no retry', async () => {
  const input = JSON.stringify({ quotes: '"'.repeat(1_500_000) });
  expect(await cli(['sign'], { input })).toEqual(saying(2, 'larger than 4 MiB'));
});

test('a credential goes in clear text off loopback only when that is allowed', async () => {
  // Not a loopback address, though it reaches the same server.
  const url = server.url.replace('127.0.0.1', '0.0.0.0');
  expect(await cli(['status', '--url', url])).toEqual(saying(78, 'in clear text'));
  await ok(['status', '--url', url, '--allow-plaintext']);
  await ok(['jwks', '--url', url]);
});

test.each([
  [['status', '--pin=hunter2'], "unknown option '--pin…'"],
  [['postgres://me:hunter2@db/keyturn'], "unknown command 'postgres…'"],
  [['status', '--url', 'http://me:hunter2@127.0.0.1'], 'no user name'],
  [['audit', '--page', `\x1b[2J\n${WRONG}`], "'\\u001b[2J\\u000a[hidden]' is invalid"],
  [['keys', 'lst'], 'Did you mean list?'],
])('the error for %j is one line without secrets', async (args, message) => {
  const { code, stderr } = await cli(args);
  expect(code).not.toBe(0);
  expect(stderr).toMatch(/^keyturn: [ -~…]+\n$/);
  expect(stderr).toContain(message);
  expect(stderr).not.toContain('hunter2');
});

test('output that cannot be written is a failure; a reader that has left is one only for a credential', async () => {
  const env = { KEYTURN_URL: server.url, KEYTURN_TOKEN: server.credential };
  // Descriptor 3 is a pipe whose reader has ended.
  const shell = (rest: string) =>
    run('bash', ['-c', `exec 3> >(true); wait $!; "$0" "$1" ${rest}`, process.execPath, CLI], {
      env,
      cwd: tempDir(),
    });
  expect(await shell('jwks >/dev/full')).toEqual(saying(1, 'ENOSPC'));
  expect(await shell('jwks >&3')).toEqual({ code: 0, stdout: '', stderr: '' });
  for (const command of [
    'init --database new.db',
    'clients create lost --scopes sign',
    'clients replace-credential lost --json',
  ])
    expect(await shell(`${command} >&3`)).toEqual(saying(1, 'EPIPE'));
});

test("a client command loads none of the server's parts, and serve none of the client's", async () => {
  const env = { NODE_DEBUG: 'esm', NODE_OPTIONS: '--no-addons' };
  const [client, serve] = [await cli(['keys', 'list'], { env }), await cli(['serve', '--help'], { env })];
  expect([client.code, serve.code]).toEqual([0, 0]);
  expect(client.stderr).toContain('/dist/cli/remote/');
  expect(client.stderr.match(/\/dist\/(server|rpcs|signing|store|hsm|gen)\/\S+/)).toBeNull();
  expect(serve.stderr).toContain('/dist/cli/serve.js');
  expect(serve.stderr.match(/\/dist\/(client|cli\/remote)\/\S+/)).toBeNull();
});

test('while the token is away, status fails with the reason and sign exits 69', async () => {
  faults.remove();
  expect((await cli(['sign', '--sub', 'a'])).code).toBe(69);
  expect(await cli(['status'])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^ready +false[^]*\nproblem: ./),
  });
});
