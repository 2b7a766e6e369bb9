import { randomUUID } from 'node:crypto';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { systemAuthor } from '../../src/core/audit.js';
import { longestGapSince, withHeartbeat, type Gaps } from '../../src/core/keys/heartbeats.js';
import { createSet } from '../../src/core/keys/key-sets.js';
import type { SettingsChange } from '../../src/core/keys/settings.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { activateKey, createKey } from '../../src/keys/keys.js';
import { tempDir } from '../support/cleanup.js';
import { ServiceSubject, TestClock } from './subjects.js';

const [MINUTE, HOUR, DAY] = [60, 3600, 86_400];
const AUTHOR = systemAuthor('dev');

/** A service on a clock that the test moves, with a set for each of the settings, and a standby waiting in each. */
async function start(all: SettingsChange[]) {
  const clock = new TestClock();
  const subject = new ServiceSubject(clock, await openSoftHsmToken(tempDir(), 'test'));
  await subject.start();
  onTestFinished(() => subject.stop());
  const { editor, mirror } = subject.service;
  for (const [index, settings] of all.entries()) {
    const change = { algorithm: 'ES256', rotationPeriod: DAY, ...settings };
    const { name } = await editor.addSet(AUTHOR, (now) =>
      createSet(randomUUID(), `set-${index}`, change, now),
    );
    const { key } = await createKey(subject.service, name, {}, AUTHOR);
    await activateKey(subject.service, key.id, false, AUTHOR);
  }
  await subject.tick();
  await subject.tick();

  /** Returns the number of write transactions. */
  const serve = async (seconds: number, step = 30) => {
    const before = mirror.revision;
    for (let left = seconds; left > 0; left -= step) {
      clock.elapsed += step * 1000;
      await subject.tick();
    }
    return mirror.revision - before;
  };
  const setsWith = (name: string) =>
    subject.logs.filter(({ event }) => event === name).map((log) => log.key_set);
  return { subject, clock, serve, setsWith };
}

test.each([2, 50])(
  'with %i rotating sets, an idle hour costs one write a minute, and no scan',
  async (count) => {
    const { subject, serve } = await start(Array(count).fill({}));
    await serve(2 * MINUTE);
    const scans = vi.spyOn(subject.service.mirror.views, 'values');
    expect(await serve(HOUR)).toBe(60);
    expect(scans).not.toHaveBeenCalled();

    // Each standby is written once, when it turns ready. From then on nothing waits.
    await serve(2 * HOUR - 3 * MINUTE);
    expect(await serve(MINUTE)).toBe(count + 1);
    expect(await serve(HOUR)).toBe(0);
  },
);

test('a stall is a break only for the sets that allow no gap so long, and rotations follow', async () => {
  const { clock, serve, setsWith } = await start([
    { publishDelay: MINUTE, jwksMaxAge: 1, rotationPeriod: 2 * MINUTE },
    { publishDelay: 10 * MINUTE, rotationPeriod: 11 * MINUTE },
  ]);
  const rotated = () => setsWith('key.activated').slice(2);
  await serve(10, 1);
  clock.elapsed += 20_000;
  await serve(2, 1);
  expect(setsWith('key.postponed')).toEqual(['set-0']);
  await serve(11 * MINUTE - 33, 1);
  expect(rotated()).toEqual(Array(5).fill('set-0'));
  await serve(1, 1);
  expect(rotated().at(-1)).toBe('set-1');
  expect(setsWith('key.postponed')).toEqual(['set-0']);
});

test('a change waits behind few of the edits that a break brings', async () => {
  const { subject, clock, serve, setsWith } = await start(Array(30).fill({}));
  await serve(2 * MINUTE);
  clock.elapsed += HOUR * 1000;
  await subject.tick();
  const postponing = subject.tick();
  await subject.configure({ maxTtl: DAY });
  expect(setsWith('key.postponed').length).toBeLessThan(5);
  await postponing;
  expect(setsWith('key.postponed')).toHaveLength(30);
});

test('the record gives the longest gap since any time, as a list of every heartbeat would', () => {
  const pauses = fc.array(fc.integer({ min: 0, max: 5000 }), { minLength: 1, maxLength: 100, size: 'max' });
  const property = fc.property(pauses, fc.nat(), (lengths, choice) => {
    const times = lengths.reduce((all, length) => [...all, all.at(-1)! + length], [0]);
    const now = times.at(-1)!;
    const since = choice % (now + 1);
    const later = [since, ...times.filter((time) => time >= since)];
    const longest = Math.max(...later.slice(1).map((time, index) => time - later[index]!));
    expect(longestGapSince(times.slice(0, -1).reduce<Gaps>(withHeartbeat, []), since, now)).toBe(longest);
  });
  fc.assert(property, { numRuns: 2000 });
});

test('the record stays short', () => {
  let [gaps, now, most]: [Gaps, number, number] = [[], 0, 0];
  for (const pause of fc.sample(fc.noBias(fc.integer({ min: 500, max: 900 })), {
    seed: 1,
    numRuns: 200_000,
  })) {
    gaps = withHeartbeat(gaps, (now += pause));
    most = Math.max(most, gaps.length);
  }
  expect(most).toBeLessThan(25);
});

test('a gap from before the clock went back breaks no wait that begins afterwards', () => {
  const gaps = [1_000_000, 2_000_000, 1_900_000, 1_900_500].reduce<Gaps>(withHeartbeat, []);
  expect(longestGapSince(gaps, 1_800_000, 1_901_000)).toBe(100_000);
  expect(longestGapSince(gaps, 1_900_000, 1_901_000)).toBe(500);
});
