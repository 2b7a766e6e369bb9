import { renameSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { saved } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy } from '../support/server.js';
import { jtiOf, listed, recordingSet, revoke, startVerifying, verdict } from './support.js';

const DAY = 86_400_000;

/** A server on SQLite, whose clock is set off by so many milliseconds. */
async function startSkewed(skew: number) {
  const [file, deployment] = [saved(String(skew)), await deploy()];
  const faults = new FaultModule(deployment.token);
  const server = await startVerifying({
    deployment: { ...deployment, token: faults },
    nodeArgs: ['--import', fileURLToPath(new URL('../support/skew-clock.mjs', import.meta.url))],
    env: { CLOCK_SKEW_FILE: file },
  });
  return { server, faults, setSkew: (to: number) => renameSync(saved(String(to)), file) };
}

test('a revocation after the clock went back covers what came before: recorded, under way or without a row', async () => {
  const { server, faults, setSkew } = await startSkewed(0);
  const { set, sign } = await recordingSet(server, { record_jwts: false });
  const rowless = await sign({ sub: 'ann' });
  await set.patch({ record_jwts: true });
  const recorded = await sign({ sub: 'ann' });
  faults.pause('C_Sign');
  const underWay = sign({ sub: 'ann' });
  await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
  setSkew(-10_000);
  await revoke(server, { sub: 'ann' }).finally(() => faults.resume('C_Sign'));
  const jwts = [rowless, recorded, await underWay, await sign({ sub: 'ann' })];
  expect(await Promise.all(jwts.map((jwt) => verdict(server, jwt)))).toEqual([
    'revoked',
    'revoked',
    'revoked',
    'valid',
  ]);
});

test('a revocation made while the clock is ahead covers no later JWT', async () => {
  const { server, setSkew } = await startSkewed(0);
  const { sign } = await recordingSet(server);
  const earlier = await sign({ sub: 'ann' });
  setSkew(40 * DAY);
  await revoke(server, { sub: 'ann' });
  setSkew(0);
  expect([await verdict(server, earlier), await verdict(server, await sign({ sub: 'ann' }))]).toEqual([
    'revoked',
    'valid',
  ]);
});

test.each(['jumps', 'starts'])('a clock that %s 40 days ahead takes no row of a live JWT', async (how) => {
  const started = await startSkewed(0);
  let { server } = started;
  const { sign, name } = await recordingSet(server, { record_retention: '1s' });
  const live = await sign();
  await server.sign({}, { key_set: name, ttl: '2s' });
  if (how === 'starts') await server.stop();
  started.setSkew(40 * DAY);
  if (how === 'starts') server = await server.restart();
  await expect.poll(() => listed(server)).toMatchObject([{ jti: jtiOf(live) }]);
  started.setSkew(0);
  expect(await verdict(server, live)).toBe('valid');
});

test.each([
  [-DAY, 0],
  [0, -DAY],
])('pruning goes on after the clock steps from %d to %d', async (from, to) => {
  const { server, setSkew } = await startSkewed(from);
  const { name } = await recordingSet(server, { record_retention: '1s' });
  setSkew(to);
  await server.sign({}, { key_set: name, ttl: '2s' });
  expect(await listed(server)).toHaveLength(1);
  await expect.poll(() => listed(server)).toEqual([]);
});
