import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Pruner } from '../../src/ledger/pruner.js';
import { NO_LOG } from '../../src/core/log.js';
import { Store } from '../../src/store/store.js';
import { tempDir } from '../support/cleanup.js';

async function newStore() {
  const store = await Store.open(join(tempDir(), 'keyturn.db'), { create: true });
  onTestFinished(() => store.close());
  return store;
}

test("one verifier's burst does not go ahead of another, and what nobody waits for is not read", async () => {
  const { ledger } = await newStore();
  const order: string[] = [];
  const unrecorded = { from: 0, to: 0, revision: null };
  const question = { jti: null, sub: null, sha256: '00', keySet: 'set', kid: 'kid', unrecorded };
  const ask = (id: string, gone?: Error) =>
    ledger.statusOf({ caller: { id }, gone: () => gone }, question).then(
      () => order.push(id),
      ({ message }) => order.push(message),
    );
  await Promise.all([
    ...Array.from({ length: 1000 }, () => ask('burst')),
    ask('other'),
    ask('late', new Error('gone')),
  ]);
  expect(order.slice(0, 4)).toEqual(['burst', 'gone', 'burst', 'other']);
});

test('pruning reaches every one of many sources, and spares live rows', async () => {
  const { ledger } = await newStore();
  const source = { keySetId: 'set', keySet: 'set', kid: 'kid', client: 'client' };
  const row = {
    ...source,
    createdAt: 1,
    sha256: '00',
    jti: null,
    sub: null,
    aud: [],
    revision: 0,
    unrecorded: null,
  };
  const rows = Array.from({ length: 450 }, (_, index) => ({ ...row, clientId: `${index}`, expiresAt: 2 }));
  await ledger.write('append', [...rows, { ...rows[0]!, expiresAt: Date.now() + 3_600_000 }]);
  const set = { id: 'set', recordingStarts: {}, settings: { recordRetention: 1 } };
  const mirror = {
    clock: { now: Date.now, monotonic: Date.now },
    views: new Map([['set', { set }]]),
    on() {},
  };
  const metrics = { ledger: { pruned: 0 } };
  const pruner = new Pruner({ mirror, store: { ledger }, metrics, log: NO_LOG } as any);
  pruner.start();
  await expect.poll(() => metrics.ledger.pruned).toBe(450);
  await pruner.stop();
  const left = await ledger.oldestRows(-1, 1000);
  expect(left.filter(({ expiresAt }) => expiresAt !== null)).toHaveLength(1);
});
