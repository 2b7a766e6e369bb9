import { promiseHooks } from 'node:v8';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { KeyturnError } from '../../src/core/errors.js';
import { Channel } from '../../src/hsm/channel.js';
import type { HsmOptions } from '../../src/hsm/options.js';
import type { Frame } from '../../src/hsm/protocol.js';
import { signatureCheck } from '../../src/hsm/signature.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { started } from './support.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'dispatcher'));
beforeEach(() => faults.heal());

const times = <Item>(length: number, make: (index: number) => Item) =>
  Array.from({ length }, (_, index) => make(index));
const nextTurn = () => new Promise(setImmediate);

/** A token with one signing session, unless the options say otherwise, and a record of the frames sent to it. */
async function signing(options?: Partial<HsmOptions>) {
  const hsm = await started(faults, { sessions: 2, ...options });
  const key = await hsm.newKey();
  await hsm.prove(key);
  const send = vi.spyOn(Channel.prototype, 'send');
  onTestFinished(() => send.mockRestore());
  const frames = () => send.mock.calls.flatMap(([name, args]) => (name === 'sign' ? [args as Frame] : []));

  /** Resolves with 'signed' if the signature is of this input and key, or else with the refusal's code. */
  const sign = (input: string, flow = 'a', gone = (): KeyturnError | undefined => undefined, by = key) =>
    hsm.sign(by, input, { flow, gone }).then(
      (signature) => {
        const verifies = signatureCheck(by.algorithm, by.publicKey);
        return verifies(Buffer.from(input, 'latin1'), Buffer.from(signature, 'base64url'))
          ? 'signed'
          : 'wrong';
      },
      ({ code }) => code,
    );

  /** Holds the token with two frames in flight, so that what follows stays in the queue. */
  const block = async () => {
    faults.pause('C_Sign');
    const first = sign('blocker', 'blocker');
    await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
    const second = sign('blocker', 'blocker');
    await nextTurn();
    send.mockClear();
    return [first, second];
  };
  return { hsm, key, sign, block, frames, sent: () => frames().flatMap(({ inputs }) => inputs) };
}

test('a signature costs one promise, from the call until its answer has been read', async () => {
  const { hsm, key } = await signing();
  const waiter = { flow: 'a', gone: () => undefined };
  await hsm.sign(key, 'starts the thread', waiter);
  const stacks: string[] = [];
  const stop = promiseHooks.onInit(() => void stacks.push(new Error().stack!));
  for (let round = 0; round < 20; round++) await hsm.sign(key, 'input', waiter);
  stop();
  const made = stacks.filter((stack) => /hsm\/(dispatcher\.ts|channel\.ts)/.test(stack));
  // The checks that run by the clock are not the signature's.
  expect(made.filter((stack) => !/supervisor\.ts|key-handles\.ts/.test(stack))).toHaveLength(20);
});

test('each job of a frame gets the signature of its own key and bytes', async () => {
  const { hsm, key, sign, frames } = await signing();
  const keys = [key, await hsm.newKey('EdDSA'), await hsm.newKey('RS256'), await hsm.newKey()];
  for (const each of keys) await hsm.prove(each);
  const everyByte = String.fromCharCode(...times(256, (byte) => byte));
  const outcomes = times(200, (n) => sign(`${n}${everyByte}`, 'a', undefined, keys[(n * n + (n >> 2)) % 4]));
  expect(await Promise.all(outcomes)).toEqual(times(200, () => 'signed'));
  expect(Math.max(...frames().map((frame) => frame.keys.length))).toBeGreaterThan(1);
});

test('flows take turns, however long the first one is, and each keeps its order', async () => {
  const { sign, block, sent } = await signing();
  const blockers = await block();
  const long = times(100, (n) => sign(`a${n}`, 'a'));
  const short = [sign('b0', 'b'), sign('b1', 'b'), sign('c0', 'c')];
  faults.resume('C_Sign');
  await Promise.all([...blockers, ...long, ...short]);
  const order = [...new Set(sent())];
  expect(order.slice(0, 5).sort()).toEqual(['a0', 'a1', 'b0', 'b1', 'c0']);
  expect(order.filter((input) => input.startsWith('a'))).toEqual(times(100, (n) => `a${n}`));
});

test('a full queue refuses the longest flow, and makes room in it for another', async () => {
  const { hsm, sign, block } = await signing({ maxQueue: 4 });
  const blockers = await block();
  const calls = [...times(5, () => sign('input', 'a')), sign('input', 'b')];
  expect([hsm.status.queueDepth, hsm.backlog]).toEqual([4, 4]);
  faults.resume('C_Sign');
  const full = 'resource_exhausted';
  expect(await Promise.all(calls)).toEqual(['signed', 'signed', 'signed', full, full, 'signed']);
  await Promise.all(blockers);
  expect([hsm.status.queueDepth, hsm.backlog]).toEqual([0, 0]);
});

test('a waiter that goes while it is queued gets its own reason, and its job is not sent', async () => {
  const { sign, block, sent } = await signing();
  const blockers = await block();
  let reason: KeyturnError | undefined = undefined;
  const calls = [sign('before'), sign('gone', 'a', () => reason), sign('after')];
  await nextTurn();
  reason = new KeyturnError('deadline_exceeded', 'too late');
  faults.resume('C_Sign');
  expect(await Promise.all(calls)).toEqual(['signed', 'deadline_exceeded', 'signed']);
  expect(sent()).not.toContain('gone');
  await Promise.all(blockers);
});

test('jobs in flight when the host dies are signed by the next one, unless their waiter has gone', async () => {
  const { hsm, sign, frames } = await signing({ sessions: 3 });
  faults.pause('C_Sign');
  let reason: KeyturnError | undefined = undefined;
  const left = sign('left', 'a', () => reason);
  const calls = times(100, (n) => sign(`${n}`));
  await expect.poll(() => faults.stopped('C_Sign')).toBe(2);
  expect(frames()).toHaveLength(4);
  reason = new KeyturnError('canceled', 'the caller has gone');
  process.kill(hsm.hostPid, 'SIGKILL');
  await expect.poll(() => hsm.status.restarts).toBe(1);
  faults.resume('C_Sign');
  // On a busy machine the recovery may outlast the time for which calls are held.
  const wasHeld = () => !hsm.events.some(({ event }) => event === 'hsm.unavailable');
  for (const outcome of await Promise.all(calls))
    expect(wasHeld() ? ['signed'] : ['signed', 'unavailable']).toContain(outcome);
  expect(wasHeld() ? ['canceled'] : ['canceled', 'unavailable']).toContain(await left);
  expect(hsm.backlog).toBe(0);
  await expect.poll(() => sign('later')).toBe('signed');
});

test('a frame that hangs is refused and not sent again', async () => {
  const { hsm, sign, sent } = await signing();
  await sign('starts the thread');
  faults.hang('C_Sign');
  hsm.options.timeout = 500;
  const hung = sign('hangs');
  await nextTurn();
  hsm.options.timeout = 30_000;
  expect(await hung).toBe('unavailable');
  await expect.poll(() => sign('later')).toBe('signed');
  expect([sent().filter((input) => input === 'hangs').length, hsm.status.restarts]).toEqual([1, 1]);
});

test('jobs that a slow token did not reach in one frame go in a later one, and are signed once', async () => {
  const { sign, sent } = await signing();
  faults.delay('C_Sign', 30);
  const before = faults.count('C_Sign');
  expect(await Promise.all(times(8, (n) => sign(`${n}`)))).toEqual(times(8, () => 'signed'));
  expect(sent().length).toBeGreaterThan(8);
  expect(faults.count('C_Sign')).toBe(before + 8);
});

test('the jobs of one turn of the event loop are split evenly among the idle sessions', async () => {
  const { sign, frames } = await signing({ sessions: 3 });
  const calls = times(6, (n) => sign(`${n}`));
  expect(frames()).toEqual([]);
  await nextTurn();
  expect(frames().map(({ inputs }) => inputs.join(''))).toEqual(['012', '345']);
  expect(new Set(frames().map(({ session }) => session)).size).toBe(2);
  await Promise.all(calls);
});

test('a full frame leaves for an idle session at once, and a session has two at most', async () => {
  const { sign, frames } = await signing();
  faults.pause('C_Sign');
  const calls = times(200, (n) => sign(`${n}`));
  expect(frames()).toHaveLength(1);
  await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
  expect(frames()).toHaveLength(2);
  faults.resume('C_Sign');
  await Promise.all(calls);
});

test('long inputs make short frames', async () => {
  const { sign, frames } = await signing();
  const calls = times(6, (n) => sign(`${n}`.padEnd(100_000, '.')));
  expect(await Promise.all(calls)).toEqual(times(6, () => 'signed'));
  expect(Math.max(...frames().map(({ inputs }) => inputs.length))).toBe(2);
});

test("on a token with one session, jobs wait behind the manager's calls and then go on", async () => {
  const { hsm, sign } = await signing({ sessions: 1 });
  faults.pause('C_GenerateKeyPair');
  const making = [hsm.newKey(), hsm.newKey(), hsm.newKey()];
  await expect.poll(() => faults.stopped('C_GenerateKeyPair')).toBe(1);
  const calls = times(100, (n) => sign(`${n}`));
  await nextTurn();
  faults.resume('C_GenerateKeyPair');
  expect(await Promise.all(calls)).toEqual(times(100, () => 'signed'));
  await Promise.all(making);
});
