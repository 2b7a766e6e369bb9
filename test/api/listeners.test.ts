import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ClientService } from '../../src/gen/keyturn/v1/client_pb.js';
import { parseAddress } from '../../src/transports/net/address.js';
import { checkServerOptions, type ServerOptions } from '../../src/server/options.js';
import { tempDir } from '../support/cleanup.js';
import { keyturn, run } from '../support/cli.js';
import { grpcClient } from '../support/grpc.js';
import { withFreePorts, TestServer, deploy, uriOf, type Deployment } from '../support/server.js';

let deployment: Deployment;
beforeAll(async () => {
  deployment = await deploy();
});

const serve = async (...args: string[]) =>
  (await new TestServer(deployment, { args }).listening).tokenTried();

test('clear text is refused off loopback, where credentials would travel', () => {
  const check =
    (listener: string, address: string, allowPlaintext = false) =>
    () =>
      checkServerOptions({
        addresses: { [listener]: parseAddress('', address) },
        allowPlaintext,
      } as ServerOptions);
  for (const listener of ['http', 'grpc']) {
    for (const address of [
      ':1',
      '0.0.0.0:1',
      '[::]:1',
      '192.0.2.1:1',
      '127.0.0.1.example:1',
      '[::ffff:192.0.2.1]:1',
    ]) {
      expect(check(listener, address)).toThrow(/clear text.*--tls-cert.*--allow-plaintext/);
      expect(check(listener, address, true)).not.toThrow();
      expect(check('public', address)).not.toThrow();
    }
    for (const address of ['127.0.0.1:1', '127.9.9.9:1', '[::1]:1', 'localhost:1', 'unix:a'])
      expect(check(listener, address)).not.toThrow();
  }
});

test('serve makes that check first, and "false" does not lift it', async () => {
  // With no database, it could not come to listen even if the check were gone.
  const args = [
    '--database',
    join(tempDir(), 'none.db'),
    '--pkcs11',
    uriOf(deployment.token),
    ...withFreePorts('--grpc-listen', '0.0.0.0:0'),
  ];
  const env = { KEYTURN_ALLOW_PLAINTEXT: 'false' };
  const { code, stderr } = await keyturn(['serve', ...args], { env });
  expect([code, stderr]).toEqual([
    78,
    expect.stringContaining('--grpc-listen 0.0.0.0:0 would take credentials'),
  ]);
});

test('a port in use is named, and its holder is left alone', async () => {
  const holder = await serve();
  const { http } = holder.addresses;
  await expect(serve('--grpc-listen', http)).rejects.toThrow(
    new RegExp(`ended with 1: .*${http}: it is already in use.*--grpc-listen`),
  );
  expect((await holder.rest('GET', '/healthz')).status).toBe(200);
  await holder.stop();
});

test('Unix sockets serve, outlive a kill, and never replace a live socket or a file', async () => {
  const [http, grpc, file] = ['http', 'grpc', 'file'].map((name) => join(deployment.directory, name)) as [
    string,
    string,
    string,
  ];
  const first = await serve('--listen', `unix:${http}`, '--grpc-listen', `unix://${grpc}`);
  await expect(serve('--grpc-listen', `unix:${grpc}`)).rejects.toThrow(/already in use/);
  const second = await first.restart('SIGKILL');

  expect(statSync(grpc).mode & 0o777).toBe(0o660);
  const whoAmI = (credential?: string) =>
    grpcClient(`unix:${grpc}`, credential).call(ClientService.method.whoAmI);
  expect((await whoAmI(second.credential)).name).toBe('admin');
  await expect(whoAmI()).rejects.toThrow(/UNAUTHENTICATED/);
  const { stdout } = await run('curl', [
    '-q',
    '--noproxy',
    '*',
    '--unix-socket',
    http,
    'http://localhost/healthz',
  ]);
  expect(stdout).toBe('{"status":"alive"}');
  expect([await second.stop(), existsSync(http), existsSync(grpc)]).toEqual([0, false, false]);

  writeFileSync(file, 'kept');
  await expect(serve('--grpc-listen', `unix:${file}`)).rejects.toThrow(/already in use/);
  expect(readFileSync(file, 'utf8')).toBe('kept');
});
