import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { credentials, makeGenericClientConstructor, status } from '@grpc/grpc-js';
import { service as healthService } from 'grpc-health-check';
import { beforeAll, expect, test } from 'vitest';
import { envelope, field, openSession } from '../api/wire.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer, type TestServer } from '../support/server.js';

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));

let server: TestServer;
let faults: FaultModule;
beforeAll(async () => {
  const deployment = await deploy();
  faults = new FaultModule(deployment.token);
  server = await startServer({ deployment: { ...deployment, token: faults } });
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

test.each(['v1', 'v1alpha'])('reflection %s is enough to call Sign', async (version) => {
  const stubs = await compile(`../../node_modules/@grpc/reflection/build/proto/grpc/reflection/${version}`);
  const result = await python(pathOf('sign_by_reflection.py'), server.addresses.grpc, version, stubs);
  const own = ['Audit', 'Client', 'KeySet', 'SigningKey', 'Status'].map(
    (name) => `keyturn.v1.${name}Service`,
  );
  expect(result).toMatchObject({ services: ['grpc.health.v1.Health', ...own], health: 'SERVING' });
  expect((await server.verify(result.token)).payload.sub).toBe(version);
});

test('reflection that cannot read its files fails that call alone', async () => {
  const upgrading = await startServer({ nodeArgs: ['--require', pathOf('lose-descriptors.cjs')] });
  const session = openSession(upgrading.addresses.grpc);
  const listServices = async () => {
    const path = '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo';
    const stream = session.request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc' });
    const [headers] = await once(stream.end(envelope(field(7, '*'))), 'response');
    return headers['grpc-status'] ?? (await text(stream));
  };
  expect(await listServices()).toBe(String(status.UNIMPLEMENTED));
  expect(await listServices()).toContain('keyturn.v1.SigningKeyService');
  await expect.poll(() => upgrading.events('request.failed')).toHaveLength(1);
});

test('health follows the token and the shutdown, by Check and by Watch', async () => {
  const Health = makeGenericClientConstructor(healthService, 'Health');
  const client: any = new Health(server.addresses.grpc, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  onCleanup(() => client.close());
  const check = (service: string) =>
    new Promise((resolve) =>
      client.check({ service }, (error: any, it: any) => resolve(error?.code ?? it.status)),
    );
  const watched: string[] = [];
  const watch = client.watch({ service: 'keyturn.v1.SigningKeyService' });
  watch.on('data', (answer: any) => watched.push(answer.status)).on('error', () => undefined);

  await expect.poll(() => watched).toEqual(['SERVING']);
  expect([await check(''), await check('other.Service')]).toEqual(['SERVING', status.NOT_FOUND]);
  faults.remove();
  await expect.poll(() => watched).toEqual(['SERVING', 'NOT_SERVING']);
  expect(await check('')).toBe('NOT_SERVING');
  faults.restore();
  await expect.poll(() => watched.at(-1)).toBe('SERVING');
  expect(await server.stop()).toBe(0);
  await expect.poll(() => watched.at(-1)).toBe('NOT_SERVING');
});
