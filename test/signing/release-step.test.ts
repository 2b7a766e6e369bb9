import { afterEach, beforeAll, beforeEach, expect, test, vi } from 'vitest';
import { CALLER_GONE } from '../../src/admission/call.js';
import { systemAuthor } from '../../src/core/audit.js';
import { unavailable } from '../../src/core/errors.js';
import { openSoftHsmToken, type SoftHsmToken } from '../../src/hsm/softhsm.js';
import { activateKey } from '../../src/keys/keys.js';
import { Job } from '../../src/signing/job.js';
import { ClaimsOrder } from '../../src/signing/order.js';
import { ServiceSubject, TestClock } from '../lifecycle/subjects.js';
import { callOf } from '../support/call.js';
import { tempDir } from '../support/cleanup.js';

// The last steps by themselves, on a real token and database, with a change between each two.

let token: SoftHsmToken;
let subject: ServiceSubject;
/** The events that a JWT has waited for, each with the ledger's rows at that moment. */
let recorded: [string, number][];
let whileLogging: () => Promise<unknown>;

beforeAll(async () => {
  token = await openSoftHsmToken(tempDir(), 'test');
});

beforeEach(async () => {
  subject = new ServiceSubject(new TestClock(), token);
  await subject.start();
  await subject.configure({ algorithm: 'ES256', recordJwts: true });
  await subject.activate((await subject.create()).id);
  [recorded, whileLogging] = [[], async () => undefined];
  vi.spyOn(subject.service.log, 'record').mockImplementation(async (event) => {
    recorded.push([event, subject.service.metrics.ledger.rows]);
    await whileLogging();
  });
});

afterEach(() => subject.stop());

const order = () => new ClaimsOrder('default', { claimsJson: '{}', typ: '' }, undefined);
const withheld = () => subject.logs.filter(({ event }) => event === 'jwt.withheld');
const revoke = (id: string) => subject.revoke(id);

async function signedJob() {
  const job = new Job(order(), callOf('a'), 'a');
  subject.service.signer.check(job);
  job.signature = await subject.service.signer.atToken(job);
  return job;
}

test('a JWT leaves only after its row and then its line', async () => {
  const [job, { release }] = [await signedJob(), subject.service];
  expect(release.stands(job)).toBe(false);
  expect(() => release.release(job)).toThrow('not been recorded');
  await release.record(job);
  expect([recorded, release.stands(job)]).toEqual([[['jwt.signed', 1]], true]);
  expect(release.release(job).signature).toBe(job.signature);
});

test.each<[string, (job: Job) => Promise<unknown>]>([
  ['its key is revoked', (job) => revoke(job.checked.key.id)],
  ['its settings change', () => subject.configure({ issuer: 'other' })],
])('a JWT is neither recorded nor released once %s', async (_, change) => {
  const [before, after, { release, metrics }] = [await signedJob(), await signedJob(), subject.service];
  await release.record(before);
  await change(before);
  await release.record(after);
  expect([release.stands(before), release.stands(after)]).toEqual([false, false]);
  expect([recorded.length, metrics.ledger.rows]).toEqual([1, 1]);
  for (const job of [before, after, before]) release.withhold(job);
  expect(withheld()).toHaveLength(1);
});

test('a JWT still stands when its key is only retired', async () => {
  const [job, { release }] = [await signedJob(), subject.service];
  await release.record(job);
  await activateKey(subject.service, (await subject.create()).id, true, systemAuthor('dev'));
  expect(release.stands(job)).toBe(true);
});

test('a caller that goes while the row is written gets no line', async () => {
  const job = await signedJob();
  const recording = subject.service.release.record(job);
  job.call.close();
  await expect(recording).rejects.toBe(CALLER_GONE);
  expect(recorded).toEqual([]);
});

test('a key that is revoked while the line is written gives way to its successor', async () => {
  const first = subject.service.mirror.get('default').active!;
  whileLogging = async () => recorded.length === 1 && revoke(first.id);
  const { key } = await subject.service.signer.sign(order(), callOf('a'));
  expect(key.id).not.toBe(first.id);
  expect([recorded.length, withheld()]).toEqual([2, [expect.objectContaining({ kid: first.kid })]]);
});

test('a line that cannot be written withholds the JWT', async () => {
  const failure = unavailable('the log cannot be written');
  whileLogging = () => Promise.reject(failure);
  await expect(subject.service.signer.sign(order(), callOf('a'))).rejects.toBe(failure);
  expect(withheld()).toHaveLength(1);
});
