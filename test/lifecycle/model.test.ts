import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { keysNeededToRotate } from '../../src/core/keys/publication.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { CoreSubject, ServiceSubject, TestClock, type Subject } from './subjects.js';
import { POLL_SECONDS, World } from './world.js';

const SEED = Number(process.env.SEED ?? 7517);
const YEAR = 365 * 86_400;
const LONGEST_DELAY = 15;

const between = (min: number, max: number) => fc.integer({ min, max });
const anyLength = fc.oneof({ arbitrary: between(1, 3), weight: 2 }, between(4, 60), between(61, YEAR));

const settings = fc
  .record({
    publishDelay: between(POLL_SECONDS, LONGEST_DELAY),
    jwksMaxAge: between(1, LONGEST_DELAY),
    maxTtl: between(1, 30),
    expiryMargin: between(1, 3),
    rotationPeriod: fc.option(between(1, 10), { freq: 3 }),
    destroyAfter: between(1, 10),
    signingOverlap: fc.oneof(fc.constant(0), between(1, 20)),
  })
  .map((drawn) => ({
    ...drawn,
    defaultTtl: 1,
    maxPublishedKeys: 1000,
    jwksMaxAge: Math.min(drawn.jwksMaxAge, drawn.publishDelay),
    rotationPeriod: drawn.rotationPeriod && drawn.publishDelay + drawn.rotationPeriod,
  }));

const ACTIONS = {
  wait: [6, between(1, LONGEST_DELAY), (world, seconds) => world.wait(seconds)],
  sign: [1, between(1, 30), (world, ttl) => world.sign(ttl)],
  rotate: [3, fc.constant(null), (world) => world.rotate()],
  create: [1, fc.constant(null), (world) => world.subject.create()],
  activate: [3, fc.nat(20), (world, choice) => world.activate(choice)],
  revoke: [1, fc.nat(20), (world, choice) => world.revoke(choice)],
  configure: [3, settings, (world, change) => world.subject.configure(change)],
  restart: [2, fc.oneof(fc.constant(0), anyLength), (world, seconds) => world.restart(seconds)],
  stepForward: [1, anyLength, (world, seconds) => world.step(seconds)],
  stepBack: [1, anyLength, (world, seconds) => world.step(-seconds)],
} satisfies Record<string, [number, fc.Arbitrary<unknown>, (world: World, value: any) => Promise<unknown>]>;
type Name = keyof typeof ACTIONS;

function actions(names = Object.keys(ACTIONS) as Name[]) {
  return fc.oneof(
    ...names.map((name) => ({
      weight: ACTIONS[name][0],
      arbitrary: fc.tuple(fc.constant(name), ACTIONS[name][1] as fc.Arbitrary<unknown>),
    })),
  );
}

async function act(world: World, [name, value]: [Name, unknown]) {
  await ACTIONS[name][2](world, value);
  world.verify();
}

/** Returns how many scheduled rotations the runs saw, and how many JWTs of retired keys. */
async function check(makeSubject: () => Subject, parameters: fc.Parameters<any>) {
  const seen = { rotations: 0, inOverlap: 0 };
  const sequences = fc.array(actions(), { maxLength: 60, size: 'max' });
  const property = fc.asyncProperty(settings, sequences, async (initial, sequence) => {
    const world = new World(makeSubject());
    try {
      await world.begin(initial);
      for (const action of sequence) await act(world, action);
      // Never rotating would keep every other promise.
      await world.subject.configure({ rotationPeriod: null });
      const { kid } = await world.rotate();
      await world.wait(LONGEST_DELAY + 1);
      expect(world.activeKid).toBe(kid);
      seen.rotations += world.rotations;
      seen.inOverlap += world.inOverlap;
    } finally {
      await world.subject.stop();
    }
  });
  await fc.assert(property, { seed: SEED, ...parameters });
  return seen;
}

test('under the pure rules, no sequence of events makes a polling verifier reject a live JWT', async () => {
  const { rotations, inOverlap } = await check(() => new CoreSubject(new TestClock()), { numRuns: 2000 });
  expect(rotations).toBeGreaterThan(5000);
  expect(inOverlap).toBeGreaterThan(5000);
});

test('nor does any with the real scheduler, database and token', async () => {
  const token = await openSoftHsmToken(tempDir(), 'test');
  const subjects: ServiceSubject[] = [];
  const makeSubject = () => subjects[subjects.push(new ServiceSubject(new TestClock(), token)) - 1]!;
  const { rotations, inOverlap } = await check(makeSubject, { numRuns: 5, endOnFailure: true });
  expect(Math.min(rotations, inOverlap)).toBeGreaterThan(5);
  expect(subjects.flatMap(({ logs }) => logs).filter(({ event }) => /failed/.test(`${event}`))).toEqual([]);
});

test.each([
  ['the pure rules', async () => new CoreSubject(new TestClock())],
  ['the service', async () => new ServiceSubject(new TestClock(), await openSoftHsmToken(tempDir(), 'test'))],
])(
  'under %s, a publish_delay lowered just after a restart leaves verifiers time to ask again',
  async (_, make) => {
    const world = new World(await make());
    onTestFinished(() => world.subject.stop());
    await world.begin({ jwksMaxAge: 3, publishDelay: 100 });
    const { kid } = await world.rotate();
    await world.restart(10);
    await world.subject.configure({ publishDelay: 3 });
    await world.wait(1);
    expect(world.activeKid).not.toBe(kid);
    await world.wait(1);
    expect(world.activeKid).toBe(kid);
  },
);

test('the JWKS stays bounded over 1,000 rotations, with downtime among them', async () => {
  const world = new World(new CoreSubject(new TestClock()));
  const durations = { jwksMaxAge: 3, publishDelay: 4, rotationPeriod: 5, defaultTtl: 9, maxTtl: 18 };
  await world.begin({ ...durations, expiryMargin: 2, destroyAfter: 10 });
  for (const action of fc.sample(actions(['wait', 'sign', 'restart']), { seed: SEED, numRuns: 1500 })) {
    await act(world, action);
  }
  expect(world.rotations).toBeGreaterThan(1000);
  expect(world.largestJwks).toBe(6);
  expect(keysNeededToRotate(world.settings)).toBe(6);
  expect(world.subject.set.keys.length).toBeLessThanOrEqual(8);
});
