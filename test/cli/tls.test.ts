import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { startServer, TestServer } from '../support/server.js';
import { commandsFor, type Commands } from './support.js';

const directory = tempDir();
const file = (name: string) => join(directory, name);

function certify(name: string, ...more: string[]) {
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', `${name}.key`];
  execFileSync('openssl', ['req', '-x509', ...key, '-subj', `/CN=${name}`, '-out', `${name}.pem`, ...more], {
    cwd: directory,
    stdio: 'pipe',
  });
}

let server: TestServer;
let cli: Commands['cli'];
beforeAll(async () => {
  certify('ca');
  const issued = ['-CA', 'ca.pem', '-CAkey', 'ca.key', '-addext'];
  certify('server', ...issued, 'subjectAltName=IP:127.0.0.1,DNS:localhost');
  certify('shop', ...issued, 'subjectAltName=URI:spiffe://example/shop');
  const plain = await startServer();
  await plain.activeKey();
  await commandsFor(plain).ok([
    'clients',
    'create',
    'shop',
    '--scopes',
    'sign',
    '--certificate-name',
    'spiffe://example/shop',
  ]);
  await plain.stop();
  const env = {
    KEYTURN_TLS_CERT: file('server.pem'),
    KEYTURN_TLS_KEY: file('server.key'),
    KEYTURN_TLS_CLIENT_CA: file('ca.pem'),
  };
  server = await new TestServer(plain.deployment, { env }).listening;
  ({ cli } = commandsFor(server));
});

test('the command line signs with a certificate alone, and says what a failed handshake lacks', async () => {
  const sign = (...flags: string[]) =>
    cli(['sign', '--sub', 'a', ...flags], { env: { KEYTURN_TOKEN: undefined } });
  const [trust, certificate] = [
    ['--ca-cert', file('ca.pem')],
    ['--client-cert', file('shop.pem')],
  ];
  expect(await sign(...trust, ...certificate, '--client-key', file('shop.key'))).toEqual({
    code: 0,
    stdout: expect.stringMatching(/^eyJ/),
    stderr: '',
  });
  expect(await sign()).toMatchObject({ code: 69, stderr: expect.stringContaining('--ca-cert') });
  expect(await sign(...trust)).toMatchObject({
    code: 69,
    stderr: expect.stringContaining('client certificate'),
  });
  expect(await sign(...trust, ...certificate, '--client-key', file('ca.key'))).toMatchObject({
    code: 78,
    stderr: expect.stringContaining('cannot be used together'),
  });
});

test('the Node client signs with a certificate alone, and trusts no other CA', async () => {
  const [ca, cert, key] = ['ca.pem', 'shop.pem', 'shop.key'].map((name) => readFileSync(file(name)));
  const sign = (address: string, tls: object, timeoutMs?: number) => {
    const client = new KeyturnClient({ address, tls, timeoutMs });
    onCleanup(() => client.close());
    return client.sign({ sub: 'a' });
  };
  for (const address of [server.addresses.grpc, server.addresses.grpc.replace('127.0.0.1', 'localhost')]) {
    expect((await sign(address, { ca: `\ufeff${ca}`.replaceAll('\n', '\r\n'), cert, key })).token).toMatch(
      /^eyJ/,
    );
  }
  await expect(sign(server.addresses.grpc, { cert, key }, 1500)).rejects.toThrow(
    `Keyturn at ${server.addresses.grpc}`,
  );
});
