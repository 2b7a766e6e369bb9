import { statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startWithFaults } from '../api/slow-server.js';
import { run } from '../support/cli.js';
import { halvesOf, objectsIn } from '../support/token-tools.js';
import { ADMIN, TestSet, refusal } from './support.js';

const FULL = refusal('unavailable', 'disk is full');

test('a full disk fails each change whole, while signing and the JWKS go on', async () => {
  const { server, faults } = await startWithFaults();
  const set = await TestSet.create(server);
  const [active, pending] = [await set.activeKey(), await set.create()];
  const snapshot = async () => [
    await set.keys(),
    await set.kids(),
    await server.admin('GET', 'audit-events'),
  ];
  const before = await snapshot();
  const limitFiles = async (bytes: number | 'unlimited') => {
    const { code } = await run('prlimit', ['--pid', `${server.process.pid}`, `--fsize=${bytes}:`]);
    expect(code).toBe(0);
  };

  // The disk fills while the token makes a key, with room left for part of a transaction.
  faults.pause('C_GenerateKeyPair', 'after');
  const creating = set.post('');
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  await limitFiles(statSync(`${server.deployment.database}-wal`).size + 3000);
  faults.resume('C_GenerateKeyPair');
  expect(await creating).toMatchObject(FULL);

  for (const answer of [
    await set.post(''),
    await set.post('rotate'),
    await set.activate(pending),
    await set.revoke(active),
    await set.patch({ max_ttl: '1h' }),
    await server.rest('POST', `${ADMIN}/clients`, { name: 'billing', scopes: ['sign'] }),
  ]) {
    expect(answer).toMatchObject(FULL);
  }
  expect(await snapshot()).toEqual(before);
  const { kid, token } = await set.sign();
  expect(kid).toBe(active.kid);
  await server.verify(token, set.name);
  expect((await server.rest('GET', '/readyz')).status).toBe(200);

  await limitFiles('unlimited');
  expect((await set.activate(pending)).status).toBe(204);
  await expect.poll(() => server.events('key.abandoned')).toHaveLength(1);
  expect(await objectsIn(server.deployment.token)).toEqual(halvesOf([active.object_id, pending.object_id]));
  const restarted = await server.restart('SIGKILL');
  await expect.poll(() => restarted.sign({}, { key_set: set.name })).toMatchObject({ kid: pending.kid });
});
