import { sql } from 'kysely';
import { describe, expect, test, vi } from 'vitest';
import { Accounts } from '../../src/admission/account.js';
import { CALLER_GONE, MOST_READINGS } from '../../src/admission/call.js';
import { openBackend } from '../../src/store/open.js';
import { callOf } from '../support/call.js';
import { onCleanup } from '../support/cleanup.js';
import { Postgres, query } from '../support/postgres.js';
import { deploy, startServer } from '../support/server.js';
import { addKeys, newFile, open } from './support.js';

/** Reports that run until they are told to end. */
function reports() {
  const [accounts, started] = [new Accounts(1), [] as string[]];
  const ends = new Map<string, () => void>();
  const ask = (name: string, who = callOf(name[0]!, accounts)) =>
    who.inTurn(
      'reports',
      () => new Promise<void>((resolve) => (started.push(name), ends.set(name, resolve))),
    );
  /** Ends reports in turn, and each time waits for the next to start. */
  const end = async (...names: string[]) => {
    await new Promise(setImmediate);
    for (const name of names) {
      const { length } = started;
      ends.get(name)!();
      await vi.waitUntil(() => started.length > length, { timeout: 30_000 });
    }
    return started.join(' ');
  };
  return { ask, end, accounts };
}

test('a caller runs one report at a time, and callers take turns', async () => {
  const { ask, end } = reports();
  for (const name of ['a1', 'a2', 'a3']) void ask(name);
  expect(await end()).toBe('a1');
  for (const name of ['b1', 'b2', 'c1']) void ask(name);
  expect(await end()).toBe('a1 b1');
  expect(await end('a1', 'b1', 'c1')).toBe('a1 b1 c1 a2 b2');
});

test('a caller with too many is refused, and no other is', async () => {
  const { ask, end } = reports();
  for (let index = 0; index < MOST_READINGS; index++) void ask(`a${index}`);
  await expect(ask('a')).rejects.toMatchObject({ code: 'resource_exhausted', retryAfter: 1 });
  void ask('b');
  expect(await end()).toBe('a0 b');
});

test('a report that nobody waits for any more is not run', async () => {
  const { ask, end, accounts } = reports();
  void ask('a1');
  const leaving = callOf('a', accounts);
  const left = ask('a2', leaving).catch((error) => error);
  leaving.close();
  void ask('a3');
  expect(await end('a1')).toBe('a1 a3');
  expect(await left).toBe(CALLER_GONE);
});

describe.each(['SQLite', 'PostgreSQL'])('on %s', (dialect) => {
  test('changes are made and followed while reports are open, and each sees one state', async () => {
    const store = await open(dialect === 'SQLite' ? newFile() : (await Postgres.create()).url());
    let end = () => {};
    const ended = new Promise<void>((resolve) => (end = resolve));
    let running = 0;
    const accounts = new Accounts(1);
    const seen = Array.from({ length: 20 }, (_, index) =>
      store.report(callOf(`caller${index}`, accounts), async (reader) => {
        await reader.state();
        running++;
        await ended;
        return (await reader.keySet('default')).keys.length;
      }),
    );
    await expect.poll(() => running).toBe(2);
    await addKeys(store, 'a');
    expect((await store.poll(-1)).sets[0]!.keys).toHaveLength(1);
    end();
    expect((await Promise.all(seen)).join('')).toBe('00'.padEnd(20, '1'));
  });
});

test('a report on SQLite leaves the serving thread free, cannot write, and gives its thread up', async () => {
  const threads = () => (process.report.getReport() as any).workers.length;
  const file = newFile();
  await open(file);
  const backend = await openBackend(file);
  onCleanup(() => backend.close());
  await expect.poll(threads).toBe(0);
  await backend.snapshot(async (db) => {
    let turned = false;
    setImmediate(() => (turned = true));
    const count = sql`with recursive n (i) as (select 1 union all select i + 1 from n where i < 1e6) select count(*) from n`;
    await count.execute(db);
    expect([turned, threads()]).toEqual([true, 1]);
  }, 'reports');
  await expect(
    backend.snapshot((db) => sql`delete from key_sets`.execute(db), 'reports'),
  ).rejects.toMatchObject({
    code: 'SQLITE_READONLY',
  });
  await expect.poll(threads).toBe(0);
});

test('changes that queue on SQLite let other work in between them', async () => {
  const store = await open(newFile());
  let [turns, running] = [0, true];
  const turn = () => running && (turns++, setImmediate(turn));
  turn();
  const seen = await Promise.all([1, 2, 3].map(() => store.write(async () => turns)));
  running = false;
  expect(new Set(seen).size).toBe(3);
});

test("a caller's open reports keep nobody from finding a key, not even that caller", async () => {
  const postgres = await Postgres.create();
  const server = await startServer({ deployment: await deploy({ database: postgres.url() }) });
  const { id, kid } = await server.activeKey();
  const locked = query(postgres.url(), 'begin; lock table audit_events; select pg_sleep(600)').catch(String);
  const waiting = (event: string) =>
    query(postgres.url(), `select from pg_stat_activity where wait_event = '${event}'`);
  await expect.poll(() => waiting('PgSleep')).toHaveLength(1);
  const searches = Array.from({ length: 20 }, () => server.admin('GET', 'audit-events'));
  await expect.poll(() => waiting('relation')).toHaveLength(1);
  expect((await server.admin('GET', `signing-keys?filter[kid]=${kid}`)).data).toMatchObject([{ id }]);
  expect(await server.admin('GET', `signing-keys/${id}`)).toMatchObject({ kid });
  await query(
    postgres.url(),
    "select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'",
  );
  await Promise.all([locked, ...searches]);
});
