import { beforeAll, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { certificate } from '../support/certificates.js';
import { onCleanup } from '../support/cleanup.js';
import { startServer, TestServer } from '../support/server.js';
import { commandsFor, type Commands } from './support.js';

const ca = certificate('ca');
const own = certificate('server', ca, 'IP:127.0.0.1,DNS:localhost');
const shop = certificate('shop', ca, 'URI:spiffe://example/shop');

let server: TestServer;
let cli: Commands['cli'];
beforeAll(async () => {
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
    KEYTURN_TLS_CERT: own.certFile,
    KEYTURN_TLS_KEY: own.keyFile,
    KEYTURN_TLS_CLIENT_CA: ca.certFile,
  };
  server = await new TestServer(plain.deployment, { env }).listening;
  await server.tokenTried();
  ({ cli } = commandsFor(server));
});

test('the command line signs with a certificate alone, and says what a failed handshake lacks', async () => {
  const sign = (...flags: string[]) =>
    cli(['sign', '--sub', 'a', ...flags], { env: { KEYTURN_TOKEN: undefined } });
  const [trust, identity] = [
    ['--ca-cert', ca.certFile],
    ['--client-cert', shop.certFile],
  ];
  expect(await sign(...trust, ...identity, '--client-key', shop.keyFile)).toEqual({
    code: 0,
    stdout: expect.stringMatching(/^eyJ/),
    stderr: '',
  });
  expect(await sign()).toMatchObject({ code: 69, stderr: expect.stringContaining('--ca-cert') });
  expect(await sign(...trust)).toMatchObject({
    code: 69,
    stderr: expect.stringContaining('client certificate'),
  });
  expect(await sign(...trust, ...identity, '--client-key', ca.keyFile)).toMatchObject({
    code: 78,
    stderr: expect.stringContaining('cannot be used together'),
  });
});

test('the Node client signs with a certificate alone, and trusts no other CA', async () => {
  const { cert, key } = shop;
  const sign = (address: string, tls: object, timeoutMs?: number) => {
    const client = new KeyturnClient({ address, tls, timeoutMs });
    onCleanup(() => client.close());
    return client.sign({ sub: 'a' });
  };
  for (const address of [server.addresses.grpc, server.addresses.grpc.replace('127.0.0.1', 'localhost')]) {
    expect(
      (await sign(address, { ca: `\ufeff${ca.cert}`.replaceAll('\n', '\r\n'), cert, key })).token,
    ).toMatch(/^eyJ/);
  }
  await expect(sign(server.addresses.grpc, { cert, key }, 1500)).rejects.toThrow(
    `Keyturn at ${server.addresses.grpc}`,
  );
});
