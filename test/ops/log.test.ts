import { spawn, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import {
  closeSync,
  constants,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { createClient } from '@connectrpc/connect';
import {
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from '@connectrpc/connect-node';
import { beforeAll, describe, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { CLI, environment, run } from '../support/cli.js';
import { withFreePorts, startServer, uriOf, type TestServer } from '../support/server.js';
import { pinOf } from '../support/token-tools.js';
import { scrape } from './scrape.js';

const TRACEPARENT = `00-${'4b'.repeat(16)}-${'f0'.repeat(8)}-01`;

let server: TestServer;
let output = '';
beforeAll(async () => {
  server = await startServer();
  server.process.stdout!.on('data', (chunk) => (output += chunk));
  await server.activeKey();
});

const linesOf = (requestId: string | null) => server.logs.filter((line) => line.request_id === requestId);

function client(protocol: string) {
  const http1 = { baseUrl: server.url, httpVersion: '1.1' } as const;
  if (protocol === 'Connect') return createClient(SigningKeyService, createConnectTransport(http1));
  if (protocol === 'gRPC-Web') return createClient(SigningKeyService, createGrpcWebTransport(http1));
  const baseUrl = protocol === 'gRPC' ? server.url : `http://${server.addresses.grpc}`;
  return createClient(SigningKeyService, createGrpcTransport({ baseUrl }));
}

test.each(['REST', 'Connect', 'gRPC-Web', 'gRPC', 'grpc-js'])(
  'the request id and traceparent of %s calls reach the log',
  async (protocol) => {
    const headers = {
      authorization: `Bearer ${server.credential}`,
      'x-request-id': protocol,
      traceparent: TRACEPARENT,
    };
    const calls = [
      ['sign', 'sign', { claims: {} }],
      ['sign', 'sign', {}],
      ['create', 'admin/signing-keys', { algorithm: 'ES256' }],
      ['create', 'admin/signing-keys', { algorithm: 'none' }],
    ] as const;
    for (const [method, path, request] of calls) {
      let answered: Headers | undefined;
      if (protocol === 'REST')
        answered = (await server.rest('POST', `/api/v1/${path}`, request, { headers })).headers;
      else {
        const onHeader = (given: Headers) => (answered = given);
        const sent = client(protocol)[method](request, { headers, onHeader });
        await sent.catch((error) => onHeader(error.metadata));
      }
      expect(answered?.get('x-request-id')).toBe(protocol);
    }
    const events = ['jwt.signed', 'jwt.refused', 'key.created', 'call.refused'];
    await expect
      .poll(() => linesOf(protocol))
      .toMatchObject(events.map((event) => ({ event, traceparent: TRACEPARENT })));
  },
);

test('an unfit request id is replaced, and an unfit traceparent left out', async () => {
  const headers = { 'x-request-id': 'a "b"', traceparent: `00-${'0'.repeat(32)}-${'f0'.repeat(8)}-01` };
  const answer = await server.rest('POST', '/api/v1/sign', { claims: {} }, { headers });
  const requestId = answer.headers.get('x-request-id');
  expect(requestId).toMatch(/^[\da-f-]{36}$/);
  await expect.poll(() => linesOf(requestId)).toHaveLength(1);
  expect(linesOf(requestId)[0]).not.toHaveProperty('traceparent');
});

test("users' text stays text, and a pasted secret is hidden", async () => {
  const { token } = await server.sign();
  const texts = ['"}\n{"event":"forged"}', '\x1b[2J\x9b\u2028\u202e', 'é😀\\', '\x1eyJaaaaaaaaaa.b'];
  const aud = [...texts, `see ${token}`, `\n${server.credential}`];
  const headers = { 'x-request-id': 'text' };
  await server.ok('POST', '/api/v1/sign', { claims: { sub: 'x'.repeat(999), aud } }, { headers });
  await server.rest('GET', '/api/v1/whoami', undefined, { credential: `${server.credential}x`, headers });
  await server.rest('POST', '/api/v1/sign', { claims: {}, key_set: token }, { headers });
  await expect.poll(() => linesOf('text')).toHaveLength(3);
  expect(linesOf('text')[0]).toMatchObject({
    sub: `${'x'.repeat(256)}…`,
    aud: [...texts, 'see [hidden]…', '\n[hidden]'],
  });
  expect(output.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u2028\u202e]/u);
  const pin = pinOf(server.deployment.token);
  for (const secret of [pin, server.credential, token.split('.')[2]]) expect(output).not.toContain(secret);
});

test('the manual lists every event that the source names', () => {
  const read = (path: string) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
  const events = readdirSync(new URL('../../src', import.meta.url), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.ts'))
    .flatMap((name) => read(`src/${name}`).match(/(?<=log\.(?:info|warn|error|record)\(\s*')[\w.]+/g) ?? []);
  const manual = read('docs/monitoring.md');
  expect(events).toContain('jwt.signed');
  expect(events.filter((event) => !manual.includes(`\`${event}\``))).toEqual([]);
});

test('a file gets every line, and a full disk is reported', async () => {
  const file = join(tempDir(), 'log');
  const script = `
    const { JsonLog } = await import(${JSON.stringify(new URL('../../dist/operations/log.js', import.meta.url))});
    const log = new JsonLog();
    for (let n = 0; n < 5000; n++) log.info('counted', { n });
    await log.close();
    process.exit();`;
  const logTo = (target: string) =>
    run('sh', ['-c', '"$0" --input-type=module -e "$1" >"$2"', process.execPath, script, target]);
  expect(await logTo(file)).toMatchObject({ code: 0, stderr: '' });
  const lines = readFileSync(file, 'utf8').trimEnd().split('\n');
  expect(lines.map((line) => JSON.parse(line).n)).toEqual([...Array(5000).keys()]);
  expect(await logTo('/dev/full')).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/ENOSPC.*5000 log/s),
  });
});

test('every JWT of a batch with the longest lines is logged', async () => {
  const long = { claims: { aud: Array(16).fill('\x7f'.repeat(256)) } };
  const requests = [...Array(750).fill(long), ...Array(250).fill({ claims: { sub: 'last' } })];
  const headers = { 'x-request-id': 'longest' };
  const { results } = await server.ok('POST', '/api/v1/sign-batch', { requests }, { headers });
  expect(results.filter(({ token }: any) => token)).toHaveLength(1000);
  await expect.poll(() => linesOf('longest').filter(({ event }) => event === 'jwt.signed').length).toBe(1000);
});

test('a log on a full disk stops signing and readiness, until there is room again', async () => {
  await server.stop();
  const file = join(tempDir(), 'log');
  const limited = await startServer({ deployment: server.deployment, logFile: file });
  await expect.poll(async () => (await limited.rest('GET', '/readyz')).status).toBe(200);
  // A limit on the size of files fails writes as a full disk does.
  const limit = (size: string) =>
    execFileSync('prlimit', [`--pid=${limited.process.pid}`, `--fsize=${size}:`]);
  const trySign = () => limited.rest('POST', '/api/v1/sign', { claims: { sub: 'counted' } });
  await limited.ok('POST', '/api/v1/sign-batch', {
    requests: Array(1000).fill({ claims: { sub: 'x'.repeat(256) } }),
  });
  limit(String(statSync(file).size + 1000));
  const answers = [];
  do answers.push(await trySign());
  while (answers.at(-1)!.status === 200 && answers.length < 100);
  expect(answers.at(-1)!.body).toEqual({
    code: 'unavailable',
    message: expect.stringContaining('log cannot be written'),
  });
  expect((await limited.rest('GET', '/readyz')).text).toContain('the log cannot be written');
  expect(readFileSync(file, 'utf8').match(/"jwt.signed".*"counted".*}\n/g)).toHaveLength(answers.length - 1);

  limit('unlimited');
  await expect.poll(async () => (await trySign()).status).toBe(200);
  expect((await limited.rest('GET', '/readyz')).status).toBe(200);
  await limited.stop();
});

test.each(['signs', 'is idle'])('a log file that is deleted is noticed while Keyturn %s', async (when) => {
  await server.stop();
  const file = join(tempDir(), 'log');
  const served = await startServer({ deployment: server.deployment, logFile: file });
  const readiness = async () => (await served.rest('GET', '/readyz')).text;
  await expect.poll(readiness).toContain('"ready"');
  // A rotation that only renames it loses nothing.
  renameSync(file, `${file}.1`);
  await served.sign();
  rmSync(`${file}.1`);
  if (when === 'signs') await expect(served.sign()).rejects.toThrow('its file has been deleted');
  await expect.poll(readiness).toContain('the log cannot be written');
  await expect.poll(() => served.stderr).toContain('its file has been deleted');
  await served.stop();
});

describe('with a pipe as standard output', () => {
  /** Makes about 2 MB of log. */
  const FLOOD = { requests: Array(500).fill({ claims: { aud: Array(16).fill('a'.repeat(256)) } }) };
  const UNLOGGED = { flags: ['--allow-unlogged'] };

  /** Serves the same deployment into a real pipe, as a shell or a container runtime gives. */
  async function servePiped({ withStderr = false, flags = [] as string[] } = {}) {
    await server.stop();
    const fifo = join(tempDir(), 'pipe');
    execFileSync('mkfifo', [fifo]);
    const reader = new Socket({
      fd: openSync(fifo, constants.O_RDONLY | constants.O_NONBLOCK),
      writable: false,
    });
    const writer = openSync(fifo, 'w');
    const { token, database } = server.deployment;
    const args = [CLI, 'serve', '--pkcs11', uriOf(token), '--database', database, ...withFreePorts(...flags)];
    const child = spawn(process.execPath, args, {
      env: environment(token.env),
      stdio: ['ignore', writer, withStderr ? writer : 'pipe'],
    });
    closeSync(writer);
    onCleanup(() => (reader.destroy(), child.kill('SIGKILL')));
    const piped = { reader, url: '', stderr: '', logs: [] as any[], signed: 0 };
    child.stderr?.on('data', (text) => (piped.stderr += text));
    createInterface(reader).on('line', (line) => piped.logs.push(JSON.parse(line)));
    const listening = () => piped.logs.find(({ event }) => event === 'server.listening');
    await expect.poll(listening).toBeDefined();
    piped.url = `http://${listening().http}`;
    await expect.poll(() => scrape(piped)).toMatchObject({ ready: 1 });
    const post = async (path: string, body: object, credential = server.credential) => {
      const init = {
        method: 'POST',
        headers: { authorization: `Bearer ${credential}` },
        body: JSON.stringify(body),
      };
      return (await (await fetch(`${piped.url}/api/v1/${path}`, init)).json()) as any;
    };
    return Object.assign(piped, {
      post,
      readiness: async () => (await fetch(`${piped.url}/readyz`)).text(),
      async flood() {
        const { results } = await post('sign-batch', FLOOD);
        expect(results.filter((result: any) => result.token)).toHaveLength(500);
        piped.signed += 500;
      },
      dropped: async () => (await scrape(piped)).log_dropped_lines_total!,
      stop: async () => (child.kill(), (await once(child, 'close'))[0]),
    });
  }

  test('JWTs wait for a slow reader, and are checked again when it has their lines', async () => {
    const piped = await servePiped();
    const { token } = await piped.post('admin/clients', { name: 'waiting', scopes: ['sign'] });
    const count = (event: string, client: string) =>
      piped.logs.filter((line) => line.event === event && line.client === client).length;
    let answered = 0;
    const open = [server.credential, token].map((each) =>
      piped.post('sign-batch', FLOOD, each).finally(() => answered++),
    );
    // It reads a little at a time, until both batches are being logged.
    const sip = () => piped.reader.pause();
    piped.reader.on('data', sip);
    await expect
      .poll(() => (piped.reader.resume(), count('jwt.signed', 'waiting')), { interval: 5 })
      .toBeGreaterThan(0);
    await piped.post('admin/clients/waiting/replace-credential', {});
    expect(answered).toBeLessThan(2);

    piped.reader.off('data', sip).resume();
    const [kept, withheld] = await Promise.all(open);
    expect([kept.results.filter((result: any) => result.token).length, withheld.code]).toEqual([
      500,
      'unauthenticated',
    ]);
    await expect
      .poll(() => [count('jwt.signed', 'admin'), count('jwt.withheld', 'waiting')])
      .toEqual([500, 500]);
    await piped.stop();
  });

  test("strangers' refusals are counted, and put nothing in the way of a JWT's line", async () => {
    const piped = await servePiped();
    piped.reader.pause();
    for (let round = 0; round < 30; round++)
      await Promise.all(Array.from({ length: 50 }, () => piped.post('sign', { claims: {} }, 'kt_wrong')));
    // Their lines would have filled the pipe several times over.
    expect(await piped.post('sign', { claims: {} })).toHaveProperty('token');
    piped.reader.resume();
    await piped.stop();
    const told = ({ event, refused }: any) => (event === 'jwt.refused' ? 1 : (refused?.unauthenticated ?? 0));
    await expect.poll(() => piped.logs.reduce((sum, line) => sum + told(line), 0)).toBe(1500);
  });

  test('a reader that stalls stops signing and readiness until it returns, and one that has gone for good', async () => {
    const piped = await servePiped();
    piped.reader.pause();
    const { results } = await piped.post('sign-batch', FLOOD);
    // The first lines may have fitted into the pipe.
    expect(results.filter(({ error }: any) => error?.code === 'unavailable').length).toBeGreaterThan(400);
    expect(await piped.readiness()).toContain('the log cannot be written');
    piped.reader.resume();
    await expect.poll(piped.readiness).toContain('"ready"');
    await piped.flood();

    piped.reader.destroy();
    expect(await piped.post('sign', { claims: {} })).toMatchObject({ code: 'unavailable' });
    expect(await piped.readiness()).toContain('the log cannot be written');
    expect(await piped.stop()).toBe(0);
  });

  test('with --allow-unlogged a reader that stalls stops no signing, and hears what it has missed', async () => {
    const piped = await servePiped(UNLOGGED);
    piped.reader.pause();
    while ((await piped.dropped()) === 0) await piped.flood();
    const dropped = await piped.dropped();
    piped.reader.resume();
    await expect.poll(() => piped.logs.at(-1)).toMatchObject({ event: 'log.dropped', lines: dropped });
    expect(piped.logs.filter(({ event }) => event === 'jwt.signed')).toHaveLength(piped.signed - dropped);

    piped.reader.pause();
    await piped.flood();
    expect(await piped.stop()).toBe(0);
    expect(piped.stderr).toMatch(/^keyturn: up to \d+ log lines are lost/);
  });

  test('a stalled reader of both outputs does not hold up the shutdown', async () => {
    const piped = await servePiped({ ...UNLOGGED, withStderr: true });
    piped.reader.pause();
    await piped.flood();
    expect(await piped.stop()).toBe(0);
  });

  test('with --allow-unlogged a reader that has gone stops neither signing nor the shutdown', async () => {
    const piped = await servePiped(UNLOGGED);
    piped.reader.destroy();
    await piped.flood();
    await piped.flood();
    await expect.poll(piped.dropped).toBeGreaterThanOrEqual(1000);
    expect(await piped.stop()).toBe(0);
    expect(piped.stderr.match(/the log cannot be written.*EPIPE/g)).toHaveLength(1);
  });
});
