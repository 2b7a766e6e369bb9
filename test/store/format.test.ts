import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { transfer } from '../../src/store/transfer.js';
import { finishUpgrade } from '../../src/store/upgrade/finish.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { verify } from '../ledger/support.js';
import { tempDir } from '../support/cleanup.js';
import { Postgres, query } from '../support/postgres.js';
import { TestServer } from '../support/server.js';
import { fixture, releasedFile, releasedOn } from './released.js';
import { everything, newFile, open, raw } from './support.js';

let postgres: Postgres;
beforeAll(async () => {
  postgres = await Postgres.create();
});

describe.each([1, 2])('a database of format %d', (format) => {
  test('opens whole', async () => {
    const { time, credential, answers, verdicts = [] } = JSON.parse(fixture(format, 'answers.json'));
    const [directory, database] = [tempDir(), await releasedFile(format)];
    const token = await openSoftHsmToken(directory, 'test');
    // At the time of the recording, no key is due to expire or rotate.
    const server = await new TestServer(
      { directory, database, token, credential },
      {
        nodeArgs: ['--import', fileURLToPath(new URL('../support/skew-clock.mjs', import.meta.url))],
        env: { CLOCK_SKEW_MS: String(Date.parse(time) - Date.now()) },
      },
    ).listening;
    for (const [path, data] of Object.entries<object>(answers)) {
      expect((await server.admin('GET', path)).data, path).toMatchObject(data);
    }
    for (const { token, answer } of verdicts) expect(await verify(server, token)).toMatchObject(answer);
    expect(await server.admin('GET', 'status')).not.toHaveProperty('unfinished_upgrade');
  });

  test('and then has the schema of a new one', async () => {
    const [old, fresh] = [await releasedFile(format), newFile()];
    for (const database of [old, fresh]) await open(database);
    const schema = 'select name, sql from sqlite_schema order by name';
    expect(await raw(old, schema)).toEqual(await raw(fresh, schema));
  });

  test('so does one in PostgreSQL, after each step, and one that is moved there as it is', async () => {
    const [moved, url] = [await postgres.newDatabase(), await releasedOn(postgres, format)];
    await transfer(await releasedFile(format), moved);
    const expected = await everything(await open(await releasedFile(format)));
    const withState = (state: object) => ({ ...expected, state: { ...expected.state, ...state } });
    expect(await everything(await open(moved))).toEqual(expected);
    const store = await open(url);
    expect(await everything(store)).toEqual(withState({ features: 2 }));
    await finishUpgrade(url, { confirm: async () => undefined, waiting: () => undefined });
    expect(await everything(store)).toEqual(withState({ revision: expected.state.revision + 1 }));
  });

  test('stays as it was if a migration fails', async () => {
    for (const database of [await releasedFile(format), await releasedOn(postgres, format)]) {
      await raw(database, 'create table ledger_uptime (id integer)');
      await expect(open(database)).rejects.toThrow(/ledger_uptime/);
      expect(await raw(database, 'select * from keyturn_schema')).toEqual([{ version: format }]);
      await raw(database, 'drop table ledger_uptime');
      await open(database);
    }
  });
});

test('a migration that must wait, as for a dump, lets the running replicas read meanwhile', async () => {
  const url = await releasedOn(postgres, 2);
  const dump = query(url, 'select pg_sleep(600) from clients limit 1').catch(() => undefined);
  const running = (what: string) => query(url, `select pid from pg_stat_activity where ${what}`);
  await expect.poll(() => running("wait_event = 'PgSleep'")).toHaveLength(1);
  const opened = open(url);
  await expect.poll(() => running("wait_event = 'relation'")).toHaveLength(1);
  expect(await raw(url, 'select from clients')).not.toEqual([]);
  await query(url, "select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'");
  await Promise.all([dump, opened]);
});
