import pg from 'pg';
import { expect, test, vi } from 'vitest';
import { addKeys, asker, open, paging, refusal } from '../store/support.js';
import { onCleanup } from '../support/cleanup.js';
import { PASSWORD, Postgres, query } from '../support/postgres.js';
import { deploy, startServer } from '../support/server.js';
import { whenAvailable } from './cluster.js';
import { Proxy } from './proxy.js';

const urlOf = (servers: { port: number }[], query = 'target_session_attrs=read-write') =>
  `postgres://keyturn:${PASSWORD}@${servers.map(({ port }) => `127.0.0.1:${port}`)}/postgres?${query}`;

const ENDS = {
  stops: (primary: Postgres) => primary.stop(),
  async 'is made read-only'(primary: Postgres) {
    await query(primary.url(), 'alter system set default_transaction_read_only = on');
    await query(primary.url(), 'select pg_reload_conf()');
  },
};

test.each(Object.entries(ENDS))('with several hosts, replicas follow when the primary %s', async (_, end) => {
  const primary = await Postgres.create();
  const deployment = await deploy({ database: primary.url() });
  const before = await startServer({ deployment });
  const key = await before.activeKey();
  await before.stop();
  const standby = await primary.laggingStandby();
  const [writer, follower] = [
    await startServer({ deployment: { ...deployment, database: urlOf([standby, primary]) } }),
    await startServer({ deployment: { ...deployment, database: urlOf([primary, standby]) } }),
  ];
  expect((await follower.sign()).kid).toBe(key.kid);

  await end(primary);
  expect(await refusal(urlOf([primary, standby]), false)).toMatch(/no server is a primary.*it is a standby/);
  await query(standby.url(), 'select pg_promote()');
  await whenAvailable(() =>
    writer.admin('POST', `signing-keys/${key.id}/revoke`, { skip_replacement: true }),
  );
  await expect.poll(async () => JSON.stringify(await follower.jwks())).not.toContain(key.kid);
  const listeners = "select from pg_stat_activity where query = 'listen keyturn'";
  await expect.poll(() => query(standby.url(), listeners)).toHaveLength(2);
});

test('connect_timeout moves on from a host that is silent', async () => {
  const postgres = await Postgres.create();
  const silent = await Proxy.to(postgres.port);
  silent.cut('silent');
  expect(await refusal(urlOf([silent], 'connect_timeout=1'), false)).toMatch(/timeout expired/);
  await addKeys(await open(urlOf([silent, postgres], 'connect_timeout=1')), 'a');
});

test('the server ends statements that time out, so a replica never has more than seven connections', async () => {
  const postgres = await Postgres.create();
  const store = await open(`${postgres.url()}?application_name=counted`);
  store.listen(() => undefined);
  const blocker = new pg.Client(postgres.url()).on('error', () => undefined);
  onCleanup(() => blocker.end());
  await blocker.connect();
  await blocker.query('begin; lock table keyturn_state, audit_events');

  let [failures, most, blocked] = [0, 0, true];
  const works = [
    () => store.poll(-1),
    () => store.read((reader) => reader.state()),
    () => store.write(async () => undefined),
    () => store.report(asker(String(Math.random())), (reader) => reader.listEvents({}, paging(1, 10))),
  ];
  const loops = [...works, ...works, ...works].map(async (work) => {
    while (blocked) await work().catch(() => failures++);
  });
  const counted = "select from pg_stat_activity where application_name = 'counted'";
  const look = async () =>
    (most = Math.max(most, (await query(postgres.url(), counted)).length)) && failures >= 18;
  await vi.waitUntil(look, { timeout: 60_000, interval: 500 });
  blocked = false;
  await blocker.query('rollback');
  await Promise.all(loops);
  expect(most).toBe(7);
});
