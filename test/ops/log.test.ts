import { spawn, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, readdirSync, readFileSync } from 'node:fs';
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
    .flatMap((name) => read(`src/${name}`).match(/(?<=log\.(?:info|warn|error)\(\s*')[\w.]+/g) ?? []);
  const manual = read('docs/monitoring.md');
  expect(events).toContain('jwt.signed');
  expect(events.filter((event) => !manual.includes(`\`${event}\``))).toEqual([]);
});

test('a file gets every line, and a full disk is reported', async () => {
  const file = join(tempDir(), 'log');
  const script = `
    const { JsonLog } = await import(${JSON.stringify(new URL('../../dist/cli/log.js', import.meta.url))});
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

describe('with a pipe as standard output', () => {
  /** Serves the same deployment into a real pipe, as a shell or a container runtime gives. */
  async function servePiped({ withStderr = false } = {}) {
    await server.stop();
    const fifo = join(tempDir(), 'pipe');
    execFileSync('mkfifo', [fifo]);
    const reader = new Socket({
      fd: openSync(fifo, constants.O_RDONLY | constants.O_NONBLOCK),
      writable: false,
    });
    const writer = openSync(fifo, 'w');
    const { token, database } = server.deployment;
    const args = [CLI, 'serve', '--pkcs11', uriOf(token), '--database', database, ...withFreePorts()];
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
    return Object.assign(piped, {
      /** Makes about 2 MB of log. */
      async flood() {
        const requests = Array(500).fill({ claims: { aud: Array(16).fill('a'.repeat(256)) } });
        const headers = { authorization: `Bearer ${server.credential}` };
        const init = { method: 'POST', headers, body: JSON.stringify({ requests }) };
        const { results } = (await (await fetch(`${piped.url}/api/v1/sign-batch`, init)).json()) as any;
        expect(results.filter((result: any) => result.token)).toHaveLength(500);
        piped.signed += 500;
      },
      dropped: async () => (await scrape(piped)).log_dropped_lines_total!,
      stop: async () => (child.kill(), (await once(child, 'close'))[0]),
    });
  }

  test('a reader that stalls stops no signing, and hears what it has missed', async () => {
    const piped = await servePiped();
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
    const piped = await servePiped({ withStderr: true });
    piped.reader.pause();
    await piped.flood();
    expect(await piped.stop()).toBe(0);
  });

  test('a reader that has gone stops neither signing nor the shutdown', async () => {
    const piped = await servePiped();
    piped.reader.destroy();
    await piped.flood();
    await piped.flood();
    await expect.poll(piped.dropped).toBeGreaterThanOrEqual(1000);
    expect(await piped.stop()).toBe(0);
    expect(piped.stderr.match(/cannot write the log.*EPIPE/g)).toHaveLength(1);
  });
});
