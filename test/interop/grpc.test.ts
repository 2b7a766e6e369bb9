import { fileURLToPath } from 'node:url';
import { credentials, makeGenericClientConstructor, status } from '@grpc/grpc-js';
import { service as healthService } from 'grpc-health-check';
import { beforeAll, expect, test } from 'vitest';
import { startWithFaults } from '../api/slow-server.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));

let server: TestServer;
let faults: FaultModule;
beforeAll(async () => {
  ({ server, faults } = await startWithFaults());
  await server.activeKey();
});

/** Returns the directory of the Python stubs for every proto file under `root`. */
async function compile(root: string) {
  const stubs = tempDir();
  const script = `protoc -I. --python_out="$0" --grpc_out="$0" \
    --plugin=protoc-gen-grpc="$(command -v grpc_python_plugin)" $(find . -name '*.proto')`;
  const { code, stderr } = await run('sh', ['-c', script, stubs], { cwd: pathOf(root) });
  expect(code, stderr).toBe(0);
  return stubs;
}

async function python(...args: string[]) {
  const env = { KEYTURN_TOKEN: server.credential, no_proxy: '127.0.0.1' };
  const { code, stdout, stderr } = await run('/usr/bin/python3', args, { env });
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

test.each(['grpc', 'http'] as const)(
  'grpcio signs on the %s listener, with stubs of our protos',
  async (name) => {
    const args = [server.addresses[name], await compile('../../proto')];
    const { token, exp, refusal } = await python(pathOf('sign_with_stubs.py'), ...args);
    const { payload } = await server.verify(token);
    expect(payload).toMatchObject({ sub: 'pythön', roles: ['a', 'b'], level: 3, exp, iat: exp - 60 });
    expect(refusal).toBe('UNAUTHENTICATED');
  },
);

test.each([
  ['v1', 'grpc'],
  ['v1alpha', 'grpc'],
  ['v1', 'http'],
] as const)('reflection %s on the %s listener is enough to call Sign', async (version, name) => {
  const stubs = await compile(`../../node_modules/@grpc/reflection/build/proto/grpc/reflection/${version}`);
  const result = await python(pathOf('sign_by_reflection.py'), server.addresses[name], version, stubs);
  const own = ['Audit', 'Client', 'KeySet', 'Ledger', 'SigningKey', 'Status'].map(
    (name) => `keyturn.v1.${name}Service`,
  );
  expect(result).toMatchObject({ services: ['grpc.health.v1.Health', ...own], health: 'SERVING' });
  expect((await server.verify(result.token)).payload.sub).toBe(version);
});

test('health follows the token and the shutdown on both listeners, by Check and by Watch', async () => {
  const Health = makeGenericClientConstructor(healthService, 'Health');
  const clients = [server.addresses.grpc, server.addresses.http].map((address): any => {
    const client = new Health(address, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
    onCleanup(() => client.close());
    return client;
  });
  const check = (service: string) =>
    Promise.all(
      clients.map(
        (client) =>
          new Promise((resolve) =>
            client.check({ service }, (error: any, it: any) => resolve(error?.code ?? it.status)),
          ),
      ),
    );
  const watched = clients.map((client) => {
    const seen: string[] = [];
    const watch = client.watch({ service: 'keyturn.v1.SigningKeyService' });
    watch.on('data', (answer: any) => seen.push(answer.status)).on('error', () => undefined);
    return seen;
  });
  const latest = () => watched.map((seen) => seen.at(-1));
  const both = (value: unknown) => [value, value];

  await expect.poll(() => watched).toEqual(both(['SERVING']));
  expect([await check(''), await check('other.Service')]).toEqual([both('SERVING'), both(status.NOT_FOUND)]);
  faults.remove();
  await expect.poll(() => watched).toEqual(both(['SERVING', 'NOT_SERVING']));
  expect(await check('')).toEqual(both('NOT_SERVING'));
  faults.restore();
  await expect.poll(latest).toEqual(both('SERVING'));
  expect(await server.stop()).toBe(0);
  await expect.poll(latest).toEqual(both('NOT_SERVING'));
});
