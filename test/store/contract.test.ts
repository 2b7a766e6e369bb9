import { readFileSync } from 'node:fs';
import { CamelCasePlugin, type RootOperationNode } from 'kysely';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { createSet, deleteSet } from '../../src/core/keys/key-sets.js';
import { activate, markDestroyed, addPending, addRetired, revoke } from '../../src/core/keys/lifecycle.js';
import { withKeys } from '../../src/core/keys/model.js';
import { NO_LIMITS } from '../../src/core/callers/policy.js';
import { DEFAULT_SETTINGS } from '../../src/core/keys/settings.js';
import { openBackend } from '../../src/store/open.js';
import type { EventFilter } from '../../src/store/lists.js';
import { Reader, type KeyFilter } from '../../src/store/reader.js';
import { Store } from '../../src/store/store.js';
import { onCleanup } from '../support/cleanup.js';
import { keyturn, run } from '../support/cli.js';
import { Postgres } from '../support/postgres.js';
import { AUTHOR, addHistory, addKeys, client, edit, intent, newFile, open } from './support.js';
import { paging, pair, raw, setOf } from './support.js';

let postgres: Postgres;
beforeAll(async () => {
  postgres = await Postgres.create();
});

describe.each(['SQLite', 'PostgreSQL'])('%s', (dialect) => {
  const newLocation = async () => (dialect === 'SQLite' ? newFile() : postgres.newDatabase());
  let location: string;
  let store: Store;
  beforeEach(async () => {
    store = await Store.open((location = await newLocation()), { create: true });
    return () => store.close();
  });
  const states = async () => (await setOf(store)).keys.map(({ state }) => state);

  test('a new database has the default set and nothing else', async () => {
    const set = { name: 'default', settings: DEFAULT_SETTINGS, keys: [] };
    expect(await store.poll(-1)).toMatchObject({ revision: 0, complete: true, sets: [set], clients: [] });
  });

  test('sets and clients come back as they went in', async () => {
    const set = await addKeys(store, "o'; drop table clients; --", 'ключ 🔑');
    const fixedClaims = { snake_case: { camelCase: [1.5, null, '\0'] } };
    const limits = { audiences: ['a*'], maxTtl: 5, fixedClaims, rateLimit: 0.5, claimValues: { a_b: ['c'] } };
    const policy = { ...NO_LIMITS, ...limits };
    const saved = client('é', {
      policy,
      expiresAt: Date.UTC(9999, 0),
      certificateName: 'spiffe://x',
      identity: { issuer: 'https://é', subject: 'a"b' },
    });
    await store.write((transaction) => transaction.saveClient(undefined, saved));
    expect(await setOf(store)).toStrictEqual(set);
    expect(await store.read((reader) => reader.clients())).toStrictEqual([saved]);
  });

  test('a constraint allows one active key in a set, and a kid once', async () => {
    await addKeys(store, 'a', 'b');
    for (const index of [1, 0]) await edit(store, (set, now) => activate(set, set.keys[index]!, now));
    await expect(raw(location, "update signing_keys set state = 'active'")).rejects.toThrow(/unique/i);
    await expect(addKeys(store, 'a')).rejects.toThrow(/unique/i);
    expect(await states()).toEqual(['active', 'retired']);
  });

  test('a transaction that fails leaves nothing', async () => {
    const failed = store.write(async (transaction) => {
      const set = await transaction.keySet('default');
      await transaction.saveSet(set, addPending(set, pair('a'), { now: 1, staleness: 0 }));
      await transaction.addIntent(intent('i'));
      throw new Error('changed my mind');
    });
    await expect(failed).rejects.toThrow('changed my mind');
    expect(await store.poll(-1)).toMatchObject({ revision: 0, sets: [{ keys: [] }] });
    expect(await store.read((reader) => reader.intents())).toEqual([]);
  });

  test('a commit outlives the crash of its process, and of the server', async () => {
    if (store.shared) await raw(location, 'alter role keyturn set synchronous_commit = off');
    const script = `
      const { Store } = await import(${JSON.stringify(new URL('../../dist/store/store.js', import.meta.url))});
      const store = await Store.open(process.env.KEYTURN_DATABASE);
      await store.write((transaction) => transaction.rememberToken('kept'));
      await store.write(async (transaction) => {
        await transaction.rememberToken('lost');
        process.kill(process.pid, 'SIGKILL');
      });`;
    // With this delay, a commit that did not wait for the log would be gone.
    if (store.shared) await postgres.restart({ wal_writer_delay: '10s' });
    const env = { KEYTURN_DATABASE: location };
    const ended = await run(process.execPath, ['--input-type=module', '-e', script], { env });
    expect(ended).toMatchObject({ code: null, stderr: '' });
    if (store.shared) await postgres.restart();
    const reopened = await open(location);
    expect(await reopened.read((reader) => reader.state())).toMatchObject({ knownToken: 'kept' });
  });

  test('a commit waits for the disk', async () => {
    if (store.shared) await raw(location, 'alter role keyturn set synchronous_commit = off');
    const backend = await openBackend(location);
    onCleanup(() => backend.close());
    const sql = store.shared ? 'show synchronous_commit' : 'pragma synchronous';
    const { rows } = await backend.exclusive((db) => db.executeQuery({ sql, parameters: [] } as any));
    expect(rows).toEqual([store.shared ? { synchronousCommit: 'on' } : { synchronous: 2 }]);
  });

  test('writers on several connections take turns', async () => {
    const stores = [store, await open(location), await open(location)];
    const count = (writer: Store) =>
      edit(writer, (set, now) => addPending(set, pair(`k${set.keys.length}`), now));
    await Promise.all(stores.flatMap((writer) => Array.from({ length: 5 }, () => count(writer))));
    const { revision, sets } = await store.poll(-1);
    expect(revision).toBe(15);
    expect(sets[0]!.keys.map(({ kid }) => kid)).toEqual(Array.from({ length: 15 }, (_, n) => `k${n}`));
  });

  test('a reader sees one state throughout', async () => {
    const other = await open(location);
    await store.read(async (reader) => {
      await reader.state();
      await addKeys(other, 'a');
      expect((await reader.keySet('default')).keys).toEqual([]);
    });
    expect(await states()).toEqual(['pending']);
  });

  test('changesSince reports what has changed, and everything after a step back', async () => {
    const other = createSet('other-id', 'other', {}, 1);
    const saved = client('a');
    await store.write((transaction) => transaction.saveSet(undefined, other));
    await store.write((transaction) => transaction.saveClient(undefined, saved));
    const set = await addKeys(store, 'a');
    const nothing = { revision: 3, complete: false, sets: [], clients: undefined };
    expect(await store.poll(3)).toEqual(nothing);
    const shared = { longestStaleness: 0, revocationRevision: 0, upgradeFinished: true, heartbeatGaps: [] };
    expect(await store.poll(2)).toEqual({ ...nothing, shared, sets: [set] });
    expect(await store.poll(1)).toEqual({ ...nothing, shared, sets: [set], clients: [saved] });
    const all = { revision: 3, complete: true, shared, sets: [set, other], clients: [saved] };
    for (const since of [-1, 9]) expect(await store.poll(since)).toEqual(all);
    const inside = await store.write((transaction) => transaction.changesSince(4));
    expect(inside).toEqual({ ...all, revision: 4 });
    await store.write((transaction) => transaction.saveClient(saved, undefined));
    expect((await store.poll(4)).clients).toEqual([]);
  });

  test('a client is read again only if it has changed, by whatever hand', async () => {
    const other = await open(location);
    const [a, b, c] = ['a', 'b', 'c'].map((name) => client(name));
    for (const each of [a, b, c]) await other.write((transaction) => transaction.saveClient(undefined, each));
    const [first] = (await store.poll(-1)).clients!;
    await other.write((transaction) => transaction.saveClient(c, undefined));
    for (const name of ['x', 'y']) {
      await raw(location, `update clients set name = '${name}' where id = '${b!.id}'`);
      const { clients } = await store.poll(-1);
      expect(clients).toEqual([a, { ...b, name }]);
      expect(clients![0]).toBe(first);
    }
    const undone = store.write(async (transaction) => {
      await transaction.saveClient(a, { ...a!, name: 'undone' });
      throw new Error((await transaction.clients())[0]!.name);
    });
    await expect(undone).rejects.toThrow('undone');
    expect((await store.poll(-1)).clients![0]).toEqual(a);
  });

  test('reading everything takes as many queries for many sets as for one', async () => {
    const backend = await openBackend(location);
    onCleanup(() => backend.close());
    const queries = async () => {
      let count = 0;
      const spy = {
        transformQuery: ({ node }: any) => node,
        transformResult: async ({ result }: any) => (count++, result),
      };
      const { sets } = await new Reader(backend.db.withPlugin(spy)).changesSince(-1);
      return [sets.map(({ keys }) => keys.map(({ kid }) => kid).join()).join(' '), count];
    };
    await addKeys(store, 'a', 'b');
    const [, count] = await queries();
    for (const name of ['c', 'd']) {
      const set = addPending(createSet(name, name, {}, 1), pair(name), { now: 1, staleness: 0 });
      await store.write((transaction) => transaction.saveSet(undefined, set));
    }
    expect(await queries()).toEqual(['a,b c d', count]);
  });

  test('a final key leaves its set once there is nothing to destroy, and its row stays', async () => {
    await addKeys(store, 'destroyed', 'waiting');
    await edit(store, (set, now) => addPending(set, { ...pair('adopted'), adopted: true }, now));
    await edit(store, (set, now) => set.keys.reduce((next, key) => revoke(next, key, now, null, false), set));
    await edit(store, (set, now) => markDestroyed(set, set.keys[0]!.id, now));
    expect((await setOf(store)).keys.map(({ kid }) => kid)).toEqual(['waiting']);
    expect((await store.read((reader) => reader.key('kid', 'destroyed')))?.key.state).toBe('revoked');
  });

  test('a key keeps its certificate, and that it only verifies', async () => {
    const certificate = {
      members: { x5c: ['AA==', 'AQ=='], x5t: 'a', 'x5t#S256': 'b' },
      notAfter: 253_402_300_799_000,
    };
    const foreign = { ...pair('foreign'), adopted: true, verifyOnly: true, certificate };
    await edit(store, (set, now) => addRetired(set, foreign, now));
    expect((await setOf(store)).keys).toMatchObject([foreign]);
  });

  test("a deleted set's name is free again", async () => {
    const add = (id: string) => store.write((writer) => writer.saveSet(undefined, createSet(id, 'b', {}, 1)));
    await add('first');
    await expect(add('second')).rejects.toThrow(/unique/i);
    await edit(store, deleteSet, 'first');
    await add('second');
    const { items } = await store.read((reader) => reader.listSets(paging(1, 10, 'name asc')));
    expect(items.map(({ id }) => id)).toEqual(['second', 'default']);
  });

  test('keys are filtered, ordered and paged', async () => {
    await addKeys(store, 'b', 'B', '_', 'é', 'a');
    const retiredAt: Record<string, number> = { B: 20, é: 10 };
    await edit(store, (set) =>
      withKeys(set, ({ kid }) =>
        retiredAt[kid] ? { state: 'retired', retiredAt: retiredAt[kid] } : undefined,
      ),
    );
    const list = async (filter: KeyFilter, ...page: Parameters<typeof paging>) => {
      const { items, total } = await store.read((reader) =>
        reader.listKeys('default', filter, paging(...page)),
      );
      return `${items.map(({ kid }) => kid).join('')} of ${total}`;
    };
    expect(await list({ kid: undefined }, 1, 10)).toBe('aé_Bb of 5');
    expect(await list({}, 2, 2)).toBe('_B of 5');
    expect(await list({}, 2 ** 31 - 1, 1000)).toBe(' of 5');
    expect(await list({}, 1, 10, 'kid asc')).toBe('B_abé of 5');
    expect(await list({}, 1, 10, 'updated_at asc')).toBe('bB_éa of 5');
    expect(await list({}, 1, 10, 'retired_at asc')).toBe('éBb_a of 5');
    expect(await list({}, 1, 10, 'retired_at desc', 'kid asc')).toBe('Bé_ab of 5');
    expect(await list({ kid: 'B' }, 1, 10)).toBe('B of 1');
    expect(await list({ kid: '%' }, 1, 10)).toBe(' of 0');
    expect(await list({ state: 'retired' }, 1, 1)).toBe('é of 2');
  });

  test('audit events are filtered by their fields and their time', async () => {
    const changes = ['a', 'b', 'a'].map((target) => ({
      action: 'x',
      target,
      keySet: null,
      details: { a_b: 1 },
    }));
    const now = await store.write(async (transaction) => {
      await transaction.record(AUTHOR, changes);
      return transaction.now;
    });
    const list = async (filter: EventFilter) =>
      (await store.read((reader) => reader.listEvents(filter, paging(1, 10)))).items;
    const event = { ...AUTHOR, ...changes[0], createdAt: now };
    expect(await list({ target: 'a' })).toEqual([3, 1].map((id) => ({ ...event, id })));
    expect(await list({ since: now, until: now + 1 })).toHaveLength(3);
    for (const filter of [{ since: now + 1 }, { until: now }, { actor: 'z' }])
      expect(await list(filter)).toEqual([]);
  });

  test('an intent is fulfilled or abandoned, never both', async () => {
    const other = await open(location);
    for (const id of ['a', 'b', 'c', 'd']) {
      await store.write((transaction) => transaction.addIntent(intent(id)));
      const fulfil = () => store.write((transaction) => transaction.fulfilIntent(id));
      const abandon = () => other.write((transaction) => transaction.abandonIntent(id));
      if (id === 'a') expect([await fulfil(), await abandon()]).toEqual([true, false]);
      else if (id === 'b') expect([await abandon(), await fulfil()]).toEqual([true, false]);
      else expect((await Promise.all([fulfil(), abandon()])).sort()).toEqual([false, true]);
      await store.write((transaction) => transaction.removeIntent(id));
    }
    expect(await store.read((reader) => reader.intents())).toEqual([]);
  });

  test('a database from a newer version is refused untouched', async () => {
    await store.close();
    await raw(location, 'update keyturn_schema set version = 99');
    const contents = () =>
      store.shared ? raw(location, 'select xmin, * from keyturn_schema') : readFileSync(location, 'hex');
    const before = await contents();
    await expect(Store.open(location)).rejects.toThrow(/format version 99, from a newer Keyturn/);
    expect(await contents()).toEqual(before);
  });

  test('processes that start together migrate once', async () => {
    const fresh = await newLocation();
    await Promise.all(Array.from({ length: 4 }, () => open(fresh)));
    expect(await raw(fresh, 'select version from keyturn_schema')).toEqual([{ version: 3 }]);

    const env = { KEYTURN_DATABASE: await newLocation() };
    const runs = await Promise.all([1, 2, 3].map(() => keyturn(['init'], { env })));
    const refusals = runs.filter(({ code }) => code !== 0).map(({ stderr }) => stderr);
    expect(refusals).toEqual([1, 2].map(() => expect.stringContaining('--reset-admin')));
  });

  test('with 10,000 key rows, a set and a first page are found by index', async () => {
    await addKeys(store, 'live');
    await addHistory(location, 10_000);
    if (store.shared) await raw(location, 'analyze');
    const backend = await openBackend(location);
    onCleanup(() => backend.close());
    /** The plan of the last query that `work` makes. */
    const plan = async (work: (reader: Reader) => Promise<unknown>) => {
      let last: RootOperationNode;
      const spy = new CamelCasePlugin();
      spy.transformQuery = ({ node }) => (last = node);
      await work(new Reader(backend.db.withPlugin(spy)));
      const compiled = backend.db.getExecutor().compileQuery(last!, { queryId: '' });
      const sql = `explain ${store.shared ? '' : 'query plan '}${compiled.sql}`;
      return JSON.stringify((await backend.db.executeQuery({ ...compiled, sql })).rows);
    };
    const list = (filter: KeyFilter) => plan((reader) => reader.listKeys('default', filter, paging(1, 10)));
    expect(await plan((reader) => reader.keySet('default'))).toContain('signing_keys_undestroyed');
    expect(await list({})).toContain('signing_keys_by_age');
    expect(await list({})).not.toMatch(/sort|b-tree/i);
    expect(await list({ state: 'pending' })).toContain('signing_keys_by_state');
    expect(await list({ kid: 'live' })).toContain('signing_keys_kid');
    // Of a page that is empty, since another reads its details last.
    const events = (filter: EventFilter) => plan((reader) => reader.listEvents(filter, paging(1, 10)));
    expect(await events({ since: 20_000 })).toContain('audit_events_by_age');
    expect(await events({ actor: 'rare' })).toContain('audit_events_by_actor');
    expect(await events({ action: 'key.revoked' })).toContain('audit_events_by_action');
  });
});
