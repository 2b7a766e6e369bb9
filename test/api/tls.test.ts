import { createPrivateKey } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { TLSSocket } from 'node:tls';
import { credentials } from '@grpc/grpc-js';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { ClientService } from '../../src/gen/keyturn/v1/client_pb.js';
import { loadTls } from '../../src/transports/net/tls.js';
import { certificate, type Certificate } from '../support/certificates.js';
import { saved, tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { grpcClient } from '../support/grpc.js';
import { TestServer, startServer, type Deployment } from '../support/server.js';
import { ALL_WIRES, Wire, connected, exchange, type WireName } from './wire.js';

const LOCAL = 'DNS:localhost,IP:127.0.0.1';
const NO_CREDENTIAL = { authorization: undefined };
const BOTH = ['gRPC on --grpc-listen', 'gRPC on --listen'] as const;

const [ca, otherCa] = [certificate('ca'), certificate('other-ca')];
const own = certificate('first', ca, LOCAL);
const byUri = certificate('a', ca, 'DNS:unused.example,URI:spiffe://example.org/billing');
const byDns = certificate('b', ca, 'DNS:mail.example');
const forged = certificate('c', otherCa, 'DNS:mail.example');

const files = { cert: saved(own.cert), key: saved(own.key), clientCa: saved(ca.cert) };
const TLS = ['--tls-cert', files.cert, '--tls-key', files.key];

/** The harness's own calls, which would wait for the token, do not trust this CA. */
async function serve(deployment: Deployment, args: string[]) {
  const started = await new TestServer(deployment, { args }).listening;
  await vi.waitUntil(() => started.events('hsm.ready').length, { timeout: 60_000 });
  return started;
}

let server: TestServer;
beforeAll(async () => {
  const plain = await startServer();
  await plain.activeKey();
  for (const [name, certificate_name] of Object.entries({
    billing: 'spiffe://example.org/billing',
    mail: 'mail.example',
  }))
    await plain.admin('POST', 'clients', {
      name,
      certificate_name,
      scopes: ['sign'],
      policy: { fixed_claims: { by: name } },
    });
  await plain.stop();
  const args = [...TLS, '--tls-client-ca', files.clientCa, '--public-listen', '127.0.0.1:0'];
  server = await serve(plain.deployment, args);
});

const connect = (name: WireName, shown?: Certificate, to = server) =>
  new Wire(to, name, { ca: ca.cert, cert: shown?.cert, key: shown?.key, servername: 'localhost' });

/** The client that signed, or else the refusal; `no answer` if the connection failed. */
async function signer(wire: Wire, headers: object = NO_CREDENTIAL) {
  const { token, code, status } = await wire.sign(undefined, headers);
  if (token) return JSON.parse(Buffer.from(token.split('.')[1]!, 'base64url').toString()).by ?? 'admin';
  return status ? code : 'no answer';
}

const curl = (...args: string[]) =>
  run('curl', ['-q', '-sS', '--noproxy', '*', '--cacert', ca.certFile, ...args]);

describe('mutual TLS', () => {
  test.each(ALL_WIRES)('%s knows a client by its URI or DNS name', async (name) => {
    const [billing, mail] = [connect(name, byUri), connect(name, byDns)];
    expect([await signer(billing), await signer(mail), await signer(billing)]).toEqual([
      'billing',
      'mail',
      'billing',
    ]);
  });

  test.each(BOTH)('%s lets a credential count first, even a bad one', async (name) => {
    const wire = connect(name, byUri);
    expect(await signer(wire, {})).toBe('admin');
    for (const authorization of ['Bearer kt_wrong', 'Bearer é', ''])
      expect(await signer(wire, { authorization })).toBe('unauthenticated');
  });

  test.each(BOTH)('%s turns away other certificates', async (name) => {
    for (const shown of [undefined, forged]) expect(await signer(connect(name, shown), {})).toBe('no answer');
    const strangers = [
      undefined,
      'DNS:other.example',
      'email:mail.example',
      'DNS:mail.example,URI:spiffe://example.org/billing',
    ];
    for (const names of strangers)
      expect(await signer(connect(name, certificate('mail.example', ca, names)))).toBe('unauthenticated');
  });

  test('a grpc-js client and curl are known too', async () => {
    const security = credentials.createSsl(
      Buffer.from(ca.cert),
      Buffer.from(byDns.key),
      Buffer.from(byDns.cert),
    );
    for (const address of [server.addresses.grpc, server.addresses.http]) {
      const { call } = grpcClient(address.replace('127.0.0.1', 'localhost'), undefined, security);
      expect((await call(ClientService.method.whoAmI)).name).toBe('mail');
    }
    const whoami = [
      '--http1.1',
      '--cert',
      byUri.certFile,
      '--key',
      byUri.keyFile,
      `${server.url}/api/v1/whoami`,
    ];
    expect(JSON.parse((await curl(...whoami)).stdout).name).toBe('billing');
  });

  test("a web page cannot borrow its browser's certificate", async () => {
    expect(await signer(connect('REST', byUri), { ...NO_CREDENTIAL, origin: 'https://app.example' })).toBe(
      'unauthenticated',
    );
  });

  test('the public listener asks for no certificate, and none answers in clear text', async () => {
    const { stdout } = await curl(`https://${server.addresses.public}/.well-known/jwks.json`);
    expect(JSON.parse(stdout).keys).toHaveLength(1);
    for (const listener of ['http', 'grpc', 'public'] as const)
      expect(await exchange(server.addresses[listener], 'GET /healthz HTTP/1.0\r\n\r\n')).not.toContain(
        'HTTP',
      );
  });
});

test('SIGHUP takes new files, keeps the old ones if they are unfit, and drops no connection', async () => {
  const open = BOTH.map((name) => connect(name, byDns));
  await Promise.all(open.map(({ session }) => connected(session)));
  const shownTo = (shown: Certificate) =>
    Promise.all(
      BOTH.map(async (name) => {
        const session = await connected(connect(name, shown).session);
        return (session.socket as TLSSocket).getPeerCertificate().subject.CN;
      }),
    );
  const reload = async (event: string) => {
    const before = server.events(event).length;
    server.process.kill('SIGHUP');
    await expect.poll(() => server.events(event).length).toBeGreaterThan(before);
    return server.events(event).at(-1);
  };

  const next = certificate('second', ca, LOCAL);
  writeFileSync(files.cert, next.cert);
  expect((await reload('tls.reload_failed')).message).toContain('--tls-key is not the key');
  expect(await shownTo(byDns)).toEqual(['first', 'first']);

  writeFileSync(files.key, next.key);
  writeFileSync(files.clientCa, otherCa.cert);
  await reload('tls.reloaded');
  expect(await shownTo(forged)).toEqual(['second', 'second']);
  for (const name of BOTH) expect(await signer(connect(name, byDns))).toBe('no answer');
  for (const wire of open) expect(await signer(wire)).toBe('mail');
});

test('without --tls-client-ca a certificate names nobody', async () => {
  expect(await server.stop()).toBe(0);
  const oneWay = await serve(server.deployment, TLS);
  for (const name of BOTH) {
    expect(await signer(connect(name, undefined, oneWay), {})).toBe('admin');
    expect(await signer(connect(name, byDns, oneWay))).toBe('unauthenticated');
  }
});

describe('PEM files', () => {
  const load = (cert: string | Buffer, key: string | Buffer) =>
    loadTls({ cert: saved(cert), key: saved(key), clientCa: undefined });
  const chain = own.cert + ca.cert;

  test.each<[string, (text: string) => string | Buffer]>([
    ['CRLF and a byte-order mark', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`],
    ['CR alone', (text) => text.replaceAll('\n', '\r')],
    ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['no newline after a block', (text) => text.replace(/(-----END.*)\n/g, '$1')],
    ['indents and empty lines', (text) => text.replaceAll('\n', ' \n\n\t')],
    ['a Latin-1 note above', (text) => Buffer.from(`subject=Société\n${text}`, 'latin1')],
    ['key and chain in one file', () => own.key + chain],
  ])('are read with %s', (_, save) => {
    expect(load(save(chain), save(own.key))).toMatchObject({ cert: chain, key: own.key });
  });

  test('an unfit one is refused with its cause', () => {
    const encrypted = createPrivateKey(own.key).export({
      type: 'pkcs8',
      format: 'pem',
      cipher: 'aes-128-cbc',
      passphrase: 'a',
    });
    expect(() => load(own.cert, encrypted)).toThrow(/--tls-key .* is encrypted/);
    expect(() => load(own.key, own.cert)).toThrow(/--tls-cert .* holds no PEM block/);
    expect(() => load(own.cert.replace(/\n.{20}/, '\n'), own.key)).toThrow(/damaged certificate/);
    expect(() => load(chain.slice(0, -100), own.key)).toThrow(/cut short/);
    expect(() => load(ca.cert + own.cert, own.key)).toThrow(/not the key of the first certificate/);
    expect(() => loadTls({ ...files, key: own.key })).toThrow(
      /^--tls-key must be the path of a PEM file, not its content$/,
    );
    expect(() => loadTls({ ...files, key: own.key.split('\n').slice(1, -2).join('') })).toThrow(
      /^--tls-key cannot be read: E[A-Z]+; it must be the path of a PEM file$/,
    );
    expect(() => loadTls({ ...files, clientCa: join(tempDir(), 'none') })).toThrow(
      /--tls-client-ca .*ENOENT/,
    );
  });
});
