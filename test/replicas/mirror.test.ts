import { afterEach, beforeAll, expect, test, vi } from 'vitest';
import { createSet } from '../../src/core/keys/key-sets.js';
import { Follower } from '../../src/state/follower.js';
import { Mirror } from '../../src/state/mirror.js';
import { addKeys, open } from '../store/support.js';
import { onCleanup } from '../support/cleanup.js';
import { Postgres, query } from '../support/postgres.js';
import { Proxy } from './proxy.js';

const HOUR = 3_600_000;

let postgres: Postgres;
beforeAll(async () => {
  postgres = await Postgres.create();
});
afterEach(() => void vi.useRealTimers());

/** A mirror behind a proxy, and another process's store. */
async function setUp(maxStaleness = HOUR) {
  const [url, network] = [await postgres.newDatabase(), await Proxy.to(postgres.port)];
  const store = await open(url.replace(`:${postgres.port}/`, `:${network.port}/`));
  const log = { info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const mirror = new Mirror(store, maxStaleness, log);
  const follower = new Follower({ store, mirror });
  onCleanup(() => follower.stop());
  await mirror.catchUp();
  const kids = () => mirror.get('default').published.map(({ kid }) => kid);
  return { url, network, store, log, mirror, follower, kids, other: await open(url) };
}

test('a change arrives by notification alone, also after a lost connection', async () => {
  const { url, follower, kids, other } = await setUp();
  vi.useFakeTimers({ toFake: ['setInterval'] });
  follower.start();
  vi.clearAllTimers();
  vi.useRealTimers();
  const listener = `from pg_stat_activity where datname = current_database() and query = 'listen keyturn' and state = 'idle'`;
  for (const kid of ['a', 'b']) {
    await expect.poll(() => query(url, `select ${listener}`)).toHaveLength(1);
    await addKeys(other, kid);
    await expect.poll(kids).toContain(kid);
    await query(url, `select pg_terminate_backend(pid, 30000) ${listener}`);
  }
});

test('a change arrives by polling when notifications are lost', async () => {
  const { network, follower, kids, other } = await setUp();
  network.losesNotifications = true;
  follower.start();
  await addKeys(other, 'a');
  await expect.poll(kids).toEqual(['a']);
});

test('calls that catch up together share a reading, which begins after each of them', async () => {
  const { store, mirror, kids, other } = await setUp();
  const read = store.poll.bind(store);
  let late: Promise<unknown> | undefined;
  const poll = vi.spyOn(store, 'poll').mockImplementationOnce(async (since) => {
    const changes = await read(since);
    await addKeys(other, 'a');
    late = Promise.all(Array.from({ length: 100 }, () => mirror.catchUp()));
    return changes;
  });
  await mirror.catchUp();
  await late;
  expect([kids(), poll.mock.calls.length]).toEqual([['a'], 2]);
});

/** What a fail-over to a standby that lagged leaves behind: the same revision, with another change. */
const REWRITE_HISTORY = "update signing_keys set kid = 'other'";

test('a history that differs after an outage is read whole', async () => {
  const { url, network, log, follower, kids, other } = await setUp();
  follower.start();
  await addKeys(other, 'lost');
  await expect.poll(kids).toEqual(['lost']);
  network.cut('refusing');
  await expect.poll(() => log.error.mock.lastCall?.[0]).toBe('database.unavailable');
  await query(url, REWRITE_HISTORY);
  network.mend();
  await expect.poll(kids).toEqual(['other']);
});

test('and also when a pooler hides the outage', async () => {
  const { url, follower, kids, other } = await setUp(1000);
  follower.start();
  await addKeys(other, 'lost');
  await expect.poll(kids).toEqual(['lost']);
  await query(url, REWRITE_HISTORY);
  await expect.poll(kids).toEqual(['other']);
});

test('a database that has gone back in time is followed, and reported', async () => {
  const { url, log, mirror, kids, other } = await setUp();
  await addKeys(other, 'lost');
  await mirror.catchUp();
  await query(
    url,
    'delete from signing_keys; update key_sets set revision = 0; update keyturn_state set revision = 0',
  );
  await mirror.catchUp();
  expect(kids()).toEqual([]);
  expect(log.error).toHaveBeenCalledWith('database.rewound', { from: 2, to: 0 });
});

test('a full reading reports only the sets that differ, and a name goes back to its former set', async () => {
  const { url, mirror } = await setUp();
  const [former, later] = ['former', 'later'].map((id) => createSet(id, 'name', {}, 1));
  await mirror.commit((transaction) => transaction.saveSet(undefined, former!));
  await mirror.commit(async (transaction) => {
    await transaction.saveSet(former, { ...former!, deletedAt: 2 });
    await transaction.saveSet(undefined, later!);
  });
  expect(mirror.get('name').set.id).toBe('later');
  const [untouched, changes] = [mirror.get('default'), [] as string[][]];
  mirror.on('sets', (views) => changes.push(views.map(({ set }) => set.id)));
  await mirror.commit((transaction) => transaction.addHeartbeat());
  await query(
    url,
    `delete from key_sets where id = 'later'; update key_sets set deleted_at = null;
     update keyturn_state set revision = 2`,
  );
  await mirror.catchUp();
  expect(changes).toEqual([['later', 'former']]);
  expect([...mirror.views.keys()]).toEqual(['default', 'former']);
  expect(mirror.get('name').set.id).toBe('former');
  expect(mirror.get('default')).toBe(untouched);
});

test('replicas allow for the longest bound among them, until it has left and another starts', async () => {
  const { mirror: patient, other } = await setUp(HOUR);
  const log = { info: vi.fn(), warn: vi.fn(), error: vi.fn() };
  const start = async () => {
    const mirror = new Mirror(other, 1000, log);
    await mirror.catchUp();
    // A start that fails before it serves takes nothing from the others.
    expect(mirror.staleness).toBe(HOUR);
    const follower = new Follower({ store: other, mirror });
    follower.start();
    await follower.stop();
    await mirror.catchUp();
    return mirror;
  };
  const hasty = await start();
  await patient.catchUp();
  expect(await other.write(async (transaction) => hasty.momentOf(transaction))).toMatchObject({
    staleness: HOUR,
  });
  await hasty.catchUp();
  expect([hasty.staleness, patient.staleness]).toEqual([HOUR, HOUR]);
  expect(log.warn.mock.calls).toEqual([['replicas.disagree', { message: expect.stringContaining('3600s') }]]);
  await expect.poll(() => hasty.problem).toContain('--max-staleness (1s)');

  const successor = await start();
  await hasty.catchUp();
  expect([hasty.staleness, successor.staleness]).toEqual([1000, 1000]);
});

test('a writer that is cut off with the lock blocks nobody, and its change is dropped', async () => {
  const { network, store, other } = await setUp();
  let taken: Promise<unknown> | undefined;
  const cutOff = store.write(async (transaction) => {
    await transaction.rememberToken('lost');
    network.cut('silent');
    await (taken = vi.waitFor(() => addKeys(other, 'a'), { timeout: 30_000 }));
    network.cut('refusing');
  });
  await expect(cutOff).rejects.toMatchObject({ code: 'unavailable' });
  await taken;
  expect(await other.read((reader) => reader.state())).toMatchObject({ revision: 2, knownToken: null });
});
