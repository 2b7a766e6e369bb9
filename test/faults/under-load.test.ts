import { beforeEach, expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer } from '../support/server.js';
import { health, Load, trySign, UNREADY, untilReady } from './load.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'test'));
const args = ['--hsm-timeout', '5s', '--hsm-sessions', '3'];
let server = await startServer({ deployment: await deploy({ token: faults }), args });
await untilReady(server);
await server.activeKey({ algorithm: 'RS256' });

beforeEach(async () => {
  faults.heal();
  // A new process, since faults in quick succession are met with growing pauses.
  if (server.events('hsm.recovering').length > 0) server = await server.restart();
  await untilReady(server);
});

const said = (event: string) => server.events(event).map(({ message }) => message);

test('a slow token is not taken for a hung one', async () => {
  const load = await Load.start(server);
  faults.delay('C_Sign', 100);
  await load.signsAgain();
  await load.finish();
  expect(load.refused).toBe(0);
  expect(said('hsm.recovering')).toEqual([]);
});

test.each([
  ['corrupt signatures', () => faults.set({ corruptSignatures: 2 }), 'key.sign_failed', 'does not match'],
  ['lost sessions', () => faults.loseSessions(), 'hsm.recovering', 'CKR_SESSION_HANDLE_INVALID'],
  ['a segmentation fault', () => faults.crash('C_Sign'), 'hsm.recovering', 'SIGSEGV'],
  ['a hung call', () => faults.hang('C_Sign'), 'hsm.recovering', 'did not answer within 5s'],
])('%s: every JWKS fetch and JWT is good, and signing returns', async (_, inject, event, message) => {
  const load = await Load.start(server);
  inject();
  await expect.poll(() => said(event)).toContainEqual(expect.stringContaining(message));
  await load.signsAgain();
  await load.finish();
  await untilReady(server);
});

test('while the token is away, health says so and JWKS, List and Revoke work', async () => {
  await server.admin('POST', 'key-sets', { name: 'other', algorithm: 'ES256' });
  const doomed = await server.activeKey({ key_set: 'other' });
  const load = await Load.start(server);
  faults.remove();
  await expect.poll(() => said('hsm.unavailable')).toContainEqual(expect.stringContaining('no token'));
  expect(await health(server)).toEqual(UNREADY);
  expect(await trySign(server)).toMatchObject({
    status: 503,
    message: expect.stringContaining('token is unavailable'),
  });
  expect((await server.rest('POST', '/api/v1/admin/signing-keys')).status).toBe(503);
  expect((await server.admin('GET', 'signing-keys')).data).toHaveLength(1);
  await server.admin('POST', `signing-keys/${doomed.id}/revoke`);
  expect(await server.jwks('other')).toEqual({ keys: [] });

  faults.restore();
  await load.signsAgain();
  await load.finish();
  await expect.poll(async () => (await trySign(server, 'other')).status).toBe(200);
  await untilReady(server);
});

test('a PIN that the token locks is left alone until it is unlocked', async () => {
  const load = await Load.start(server);
  const logins = faults.count('C_Login');
  faults.set({ pinTries: 3, pinFailures: 3 });
  faults.loseSessions();
  await expect.poll(() => said('hsm.pin_rejected')).toEqual([expect.stringContaining('locked')]);
  expect(await health(server)).toEqual(UNREADY);
  expect(faults.count('C_Login')).toBe(logins);
  faults.set({ pinFailures: 0 });
  await load.signsAgain();
  await load.finish();
});
