import { beforeAll, describe, expect, test } from 'vitest';
import { CLASSICAL_ALGORITHMS } from '../../../src/core/keys/algorithms.js';
import { labelsIn } from '../../hsm/raw.js';
import { keyturn } from '../../support/cli.js';
import { deploy, startServer, uriOf, type TestServer } from '../../support/server.js';
import { nss, opencryptoki, softHsm, tpm, type Module } from './devices.js';

const without = (pattern: RegExp) => CLASSICAL_ALGORITHMS.filter((name) => !pattern.test(name));

// The steps build on each other, as in a key set's life.
describe.each([
  ['SoftHSM', softHsm, CLASSICAL_ALGORITHMS],
  ['NSS', nss, CLASSICAL_ALGORITHMS],
  ['opencryptoki', opencryptoki, without(/^Ed/)],
  ['a TPM', tpm, without(/^Ed/)],
])('%s', (_, open, algorithms) => {
  let module: Module;
  let token: any;
  let server: TestServer;
  const doctor = async (...args: string[]) => {
    const command = ['doctor', '--json', '--hsm-timeout', '30s', '--pkcs11', uriOf(token), ...args];
    const { stdout, stderr } = await keyturn(command, { env: token.env });
    return stdout ? JSON.parse(stdout) : expect.fail(stderr);
  };
  const signsWith = async ({ kid }: { kid: string }) => {
    const signed = await Promise.all(Array.from({ length: 8 }, () => server.sign()));
    for (const { token } of signed) expect((await server.verify(token)).protectedHeader.kid).toBe(kid);
  };
  const keys = async () => (await server.admin('GET', 'signing-keys?per_page=100')).data;
  const active = async () => (await keys()).find((key: any) => key.is_active);
  const ready = () => expect.poll(async () => (await server.rest('GET', '/readyz')).status).toBe(200);

  beforeAll(async () => {
    module = await open();
    token = { uri: module.uri, env: { ...module.env, KEYTURN_PKCS11_PARAMETERS: module.parameters } };
    return () => server?.stop();
  });

  test('doctor finds the algorithms, says what the others need, and leaves nothing', async () => {
    const report = await doctor();
    for (const trial of report.algorithms) {
      const works = algorithms.includes(trial.algorithm);
      expect
        .soft(trial)
        .toEqual(
          expect.objectContaining(
            works ? { result: 'ok' } : { result: 'unsupported', needs: expect.any(String) },
          ),
        );
    }
    expect(report.ok).toBe(true);
    expect(labelsIn(module)).toEqual([]);
  }, 600_000);

  test('creates a key of the default algorithm, and signs', async () => {
    server = await startServer({ deployment: await deploy({ token }), args: ['--hsm-timeout', '30s'] });
    await ready();
    await server.admin('PATCH', 'key-sets/default', { jwks_max_age: '1s', publish_delay: '1s' });
    const key = await server.activeKey({ algorithm: undefined });
    expect(key.public_key.alg).toBe('RS256');
    await signsWith(key);
  });

  test.each(['PS256', 'ES256', 'ES512', 'EdDSA', 'ML-DSA-44'])(
    '%s signs, or is refused by name',
    async (algorithm) => {
      if (algorithms.includes(algorithm as never)) await signsWith(await server.activeKey({ algorithm }));
      else await expect(server.activeKey({ algorithm })).rejects.toThrow(new RegExp(`400.*${algorithm}`));
    },
  );

  test('rotates', async () => {
    await server.admin('PATCH', 'key-sets/default', { algorithm: 'ES256' });
    const next = await server.admin('POST', 'signing-keys/rotate');
    await expect.poll(async () => (await active()).id).toBe(next.id);
    await signsWith(next);
  });

  test('signs with the same key after a restart of the host, and of the server', async () => {
    const key = await active();
    process.kill(server.events('hsm.ready').at(-1).host_pid, 'SIGKILL');
    await expect.poll(() => server.events('hsm.ready')).toHaveLength(2);
    await ready();
    await signsWith(key);
    server = await server.restart();
    await ready();
    await signsWith(key);
  });

  test("checks and adopts a key from the module's own tool", async () => {
    await server.stop();
    const id = await module.makeKey();
    expect(await doctor('--key', id)).toMatchObject({
      ok: true,
      algorithms: [{ algorithm: 'ES256', result: 'ok' }],
    });
    server = await server.restart();
    await ready();
    const key = await server.admin('POST', 'signing-keys/adopt', { object_id: id, kid: 'old-kid' });
    await server.admin('POST', `signing-keys/${key.id}/activate`, { force: true });
    await signsWith({ kid: 'old-kid' });
  });

  test('makes and uses more keys than a TPM keeps loaded', async () => {
    const older = await active();
    for (let count = 0; count < 32; count++) await signsWith(await server.activeKey());
    await server.admin('POST', `signing-keys/${older.id}/activate`, { force: true });
    await signsWith(older);
  }, 600_000);

  test('destroys keys that this process has used, and keeps the adopted one signing', async () => {
    const [adopted, used] = [await active(), await server.activeKey()];
    await signsWith(used);
    await server.admin('POST', `signing-keys/${adopted.id}/activate`, { force: true });
    await server.admin('PATCH', 'key-sets/default', { destroy_after: '1s' });
    const generated = async () => (await keys()).filter((key: any) => !key.adopted && !key.destroyed_at);
    for (const { id } of await generated())
      await server.admin('POST', `signing-keys/${id}/revoke`, { reason: 'done' });
    await expect.poll(generated, { timeout: 90_000 }).toEqual([]);
    await ready();
    await signsWith(adopted);
    await server.stop();
    expect(labelsIn(module).filter((label) => label.startsWith('keyturn'))).toEqual([]);
  });
});
