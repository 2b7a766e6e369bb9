import { readdirSync, readlinkSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { tempDir } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { started, type TestHsm } from './support.js';

const faults = new FaultModule(await openSoftHsmToken(tempDir(), 'threads'));
beforeEach(() => faults.heal());

/** More sessions than a host starts threads for, on any machine. */
const SIGNERS = 10;

/** Those with a heap, each of which has an event loop. Node's pool has neither, and from Node 22 on starts late. */
function threadsOf({ hostPid }: TestHsm) {
  const fds = `/proc/${hostPid}/fd`;
  const isLoop = (fd: string) => {
    try {
      return readlinkSync(`${fds}/${fd}`).includes('eventpoll');
    } catch {
      return false; // Closed since the listing.
    }
  };
  return readdirSync(fds).filter(isLoop).length;
}

async function shared() {
  const hsm = await started(faults, { sessions: SIGNERS + 1 });
  const key = await hsm.newKey();
  await hsm.prove(key);
  return { hsm, key };
}

test('sessions that share threads are all in the token at once', async () => {
  const { hsm, key } = await shared();
  const before = threadsOf(hsm);
  faults.pause('C_Sign');
  const signed = hsm.signMany(key, 200);
  await expect.poll(() => faults.stopped('C_Sign')).toBe(SIGNERS);
  faults.resume('C_Sign');
  await signed;
  expect(threadsOf(hsm) - before).toBeLessThan(SIGNERS);
});

test('a shared thread keeps each input while its signature waits, through garbage collections', async () => {
  const { hsm } = await shared();
  const key = await hsm.newKey('EdDSA');
  await hsm.prove(key);
  faults.delay('C_Sign', 200);
  // Each input has memory of its own, and the host verifies every Ed25519 signature.
  const waiter = { flow: 'test', gone: () => undefined };
  await Promise.all(
    Array.from({ length: 40 }, (_, index) => hsm.sign(key, `${index}`.padEnd(1_000_000, '.'), waiter)),
  );
  expect(hsm.events.filter(({ event }) => /failed|recovering/.test(String(event)))).toEqual([]);
});

test('where C_SignInit goes to the device, each session gets a thread of its own', async () => {
  const { hsm, key } = await shared();
  const before = threadsOf(hsm);
  faults.delay('C_SignInit', 2);
  await expect
    .poll(() => hsm.signMany(key, 200).then(() => threadsOf(hsm) - before))
    .toBeGreaterThan(SIGNERS);
  // A session moves after a frame, once its thread is up.
  await expect
    .poll(async () => {
      faults.pause('C_SignInit');
      const signed = hsm.signMany(key, 200);
      await new Promise((resolve) => setTimeout(resolve, 500));
      const stopped = faults.stopped('C_SignInit');
      faults.resume('C_SignInit');
      await signed;
      return stopped;
    })
    .toBe(SIGNERS);
  expect(hsm.status.restarts).toBe(0);
});

test('a fault on a shared thread is met as on any other', async () => {
  const { hsm, key } = await shared();
  faults.fail('C_Sign', 'CKR_KEY_HANDLE_INVALID');
  await hsm.signMany(key, 50);
  expect(hsm.events).toContainEqual(expect.objectContaining({ event: 'key.sign_failed' }));
  faults.crash('C_Sign');
  await expect.poll(() => hsm.outcome(key)).toBe('signed');
  expect(hsm.status.restarts).toBe(1);
});
