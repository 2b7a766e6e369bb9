import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { openSoftHsmToken, type SoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer, TestServer } from '../support/server.js';
import { health, trySign, UNREADY, untilReady } from './load.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'test'));
const deployment = await deploy({ token: faults });
const first = await startServer({ deployment });
await untilReady(first);
const key = await first.activeKey();
await first.stop();
beforeEach(() => faults.heal());

function serve(uri: Partial<SoftHsmToken['uri']> = {}) {
  return new TestServer({ ...deployment, token: { env: faults.env, uri: { ...faults.uri, ...uri } } });
}

function pinFileWith(pin: string | Buffer) {
  const pinFile = join(tempDir(), 'pin');
  writeFileSync(pinFile, pin);
  return pinFile;
}

test.each([
  ['away', () => faults.remove()],
  ['not answering', () => faults.pause('C_Initialize')],
])('with the token %s at start-up the JWKS is served, and signing starts by itself', async (_, inject) => {
  inject();
  const server = await serve().listening;
  expect((await server.jwks()).keys).toMatchObject([{ kid: key.kid }]);
  expect(await health(server)).toEqual(UNREADY);
  expect(await trySign(server)).toMatchObject({ status: 503, code: 'unavailable' });
  faults.heal();
  await untilReady(server);
  await server.verify((await server.sign()).token);
  expect(await server.stop()).toBe(0);
});

test('a slow start is no error', async () => {
  faults.pause('C_Initialize');
  const server = await serve().listening;
  await expect.poll(() => server.events('hsm.starting')).toHaveLength(1);
  expect(await trySign(server)).toMatchObject({ status: 503 });
  faults.heal();
  await untilReady(server);
  expect(server.logs.filter(({ level }) => level === 'error')).toEqual([]);
  expect(await server.stop()).toBe(0);
});

test('SIGTERM is obeyed while the token hangs at start-up', async () => {
  faults.pause('C_Initialize');
  const token = { uri: faults.uri, env: faults.env };
  const server = await new TestServer({ ...deployment, token }, { args: ['--hsm-timeout', '1h'] }).listening;
  expect(await server.stop()).toBe(0);
});

test.each([
  [
    'an unknown label',
    { attributes: { token: 'tset' } },
    /no token has token="tset"; the labels that exist are "test"/,
  ],
  [
    'a missing module',
    { modulePath: '/no/such.so' },
    /"\/no\/such.so": there is no such file; check module-path/,
  ],
  ['a missing PIN file', { pinFile: '/no/such' }, /cannot read the PIN file.*ENOENT/],
])('%s ends the process with 78', async (_, uri, message) => {
  const server = serve(uri);
  expect(await server.exited).toBe(78);
  expect(server.stderr).toMatch(message);
});

test('a supervisor that restarts on a wrong PIN spends one try a start, and never the last', async () => {
  faults.set({ pinTries: 3 });
  const pinFile = pinFileWith('not the pin');
  for (const [failures, message] of [
    [1, 'rejected the PIN'],
    [2, 'rejected the PIN'],
    [2, 'final try'],
  ] as const) {
    const server = serve({ pinFile });
    expect(await server.exited).toBe(78);
    expect(server.stderr).toContain(message);
    expect(server.stderr + JSON.stringify(server.logs)).not.toContain('not the pin');
    expect(faults.get('pinFailures')).toBe(failures);
  }
});

test('a PIN that is rejected later is tried once, and the corrected file is taken without a restart', async () => {
  faults.set({ pinTries: 10 });
  const pin = readFileSync(faults.uri.pinFile);
  const pinFile = pinFileWith(pin);
  const server = await serve({ pinFile }).listening;
  await untilReady(server);
  writeFileSync(pinFile, 'not the pin');
  faults.loseSessions();
  await expect
    .poll(() => trySign(server))
    .toMatchObject({ message: expect.stringContaining('rejected the PIN') });
  const attempts = faults.count('C_Initialize');
  await expect.poll(() => faults.count('C_Initialize')).toBeGreaterThan(attempts + 1);
  expect(faults.get('pinFailures')).toBe(1);
  expect(await health(server)).toEqual(UNREADY);

  writeFileSync(pinFile, pin);
  server.process.kill('SIGHUP');
  await untilReady(server);
  await server.verify((await server.sign()).token);
  expect(await server.stop()).toBe(0);
});
