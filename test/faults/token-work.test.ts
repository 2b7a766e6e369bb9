import { status } from '@grpc/grpc-js';
import { beforeEach, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { objectNameFor } from '../../src/hsm/hsm.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { fillThread } from '../api/slow-server.js';
import { started } from '../hsm/support.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { grpcClient } from '../support/grpc.js';
import { deploy, startServer } from '../support/server.js';
import { health, trySign, UNREADY, untilReady } from './load.js';

const token = await openSoftHsmToken(tempDir(), 'test');
const faults = new FaultModule(token);
const args = ['--hsm-sessions', '2', '--hsm-timeout', '60s'];
const server = await startServer({ deployment: await deploy({ token: faults }), args });
await untilReady(server);
await server.activeKey();
beforeEach(() => faults.heal());

const queueDepth = async () =>
  Number(/^keyturn_\w*queue\w* (\d+)/m.exec((await server.rest('GET', '/metrics')).text)![1]);

test('work whose caller has gone never reaches the token', async () => {
  await server.sign();
  const signs = faults.count('C_Sign');
  faults.pause('C_Sign');
  const blockers = await fillThread(server, () => server.sign(), queueDepth);

  const leaving = new AbortController();
  const post = (path: string, body: object) =>
    fetch(server.url + path, {
      method: 'POST',
      headers: { authorization: `Bearer ${server.credential}`, 'content-type': 'application/json' },
      body: JSON.stringify(body),
      signal: leaving.signal,
    }).catch(({ name }) => name);
  const grpc = grpcClient(server.addresses.grpc, server.credential);
  const request = { claimsJson: '{}' };
  const depth = await queueDepth();
  const abandoned = [
    post('/api/v1/sign', request),
    post('/keyturn.v1.SigningKeyService/Sign', request),
    post('/api/v1/sign-batch', { requests: [request, request] }),
  ];
  await expect.poll(queueDepth).toBeGreaterThanOrEqual(depth + 4);
  const expired = grpc.call(SigningKeyService.method.sign, request, { deadline: Date.now() + 500 });
  await expect(expired).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED });
  leaving.abort();
  expect(await Promise.all(abandoned)).toEqual(Array(3).fill('AbortError'));
  // The server has heard of all that by the time it answers what was sent later.
  await grpc.call(SigningKeyService.method.getJwks);
  await server.jwks();

  faults.resume('C_Sign');
  await Promise.all(blockers);
  await expect.poll(queueDepth).toBe(0);
  await server.sign();
  expect(faults.count('C_Sign') - signs).toBe(blockers.length + 1);
});

test('a rotation that fails keeps the active key signing, is logged and is retried', async () => {
  const settings = { algorithm: 'ES256', jwks_max_age: '1s', publish_delay: '1s' };
  await server.admin('POST', 'key-sets', { name: 'turning', ...settings });
  const old = await server.activeKey({ key_set: 'turning' });
  faults.fail('C_GenerateKeyPair', 'CKR_DEVICE_MEMORY', -1);
  await server.admin('PATCH', 'key-sets/turning', { rotation_period: '2s' });
  await expect.poll(() => server.events('rotation.failed').length).toBeGreaterThan(1);
  expect(server.events('rotation.failed')[0]).toMatchObject({
    key_set: 'turning',
    message: expect.stringContaining('CKR_DEVICE_MEMORY'),
  });
  expect(await trySign(server, 'turning')).toMatchObject({ status: 200, kid: old.kid });
  await untilReady(server);

  faults.heal();
  await expect.poll(async () => (await trySign(server, 'turning')).kid ?? old.kid).not.toBe(old.kid);
  await server.admin('PATCH', 'key-sets/turning', { rotation_period: '1h' });
  // SoftHSM does not like a second process while one makes a key.
  const states = async () =>
    (await server.admin('GET', 'signing-keys?key_set=turning')).data.map(({ state }: any) => state);
  await expect.poll(states).toContain('PENDING');
});

test('a missing or different key stops its own set with a message, and is never replaced', async () => {
  const [lost, swapped] = await Promise.all(
    ['lost', 'swapped'].map(async (name) => {
      await server.admin('POST', 'key-sets', { name, algorithm: 'ES256' });
      return server.activeKey({ key_set: name });
    }),
  );
  const other = await started(token);
  for (const { id } of [lost, swapped]) await other.destroy(objectNameFor(id));
  await other.generate({ algorithm: 'ES256', rsaBits: 0 }, objectNameFor(swapped.id));
  await other.close();
  faults.loseSessions();

  for (const [name, key, cause] of [
    ['lost', lost, 'the token has no ES256 private key'],
    ['swapped', swapped, 'does not match the published public key'],
  ]) {
    const message = expect.stringMatching(`key set "${name}" cannot sign: .*${cause}`);
    await expect.poll(() => trySign(server, name)).toMatchObject({ status: 503, message });
    await expect
      .poll(() => server.events('key.check_failed'))
      .toContainEqual(expect.objectContaining({ key_id: key.id, message: expect.stringContaining(cause) }));
    expect((await server.jwks(name)).keys).toEqual([key.public_key]);
  }
  await expect.poll(() => health(server)).toEqual(UNREADY);
  await expect.poll(async () => (await trySign(server)).status).toBe(200);

  for (const { id } of [lost, swapped]) await server.admin('POST', `signing-keys/${id}/revoke`);
  await expect.poll(async () => (await trySign(server, 'lost')).status).toBe(200);
  await untilReady(server);
});
