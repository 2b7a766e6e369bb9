import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Store } from '../../src/store/store.js';
import { Postgres, query } from '../support/postgres.js';
import { deploy, type TestServer } from '../support/server.js';
import type { Settings } from './main.js';
import { figure, inTurns, median, printTable } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

const [KEYS, SETS, CLIENTS] = [10_000, 100, 1000];

/** Sets and clients come through the API. The old keys are rows alone, as they are once destroyed, all in one set. */
async function fill({ server }: Subject) {
  for (let index = 1; index < SETS; index++) {
    await server.admin('POST', 'key-sets', { name: `set-${index}` });
    await server.activeKey({ key_set: `set-${index}` });
  }
  for (let index = 2; index < CLIENTS; index++) {
    await server.admin('POST', 'clients', { name: `client-${index}`, scopes: ['sign'] });
  }
  const store = await Store.open(server.deployment.database);
  await store.write(async (transaction) => {
    const set = await transaction.keySet('default');
    const old = Array.from({ length: KEYS - SETS }, (_, index) => {
      const [id, at] = [randomUUID(), transaction.now - (KEYS - index) * 3_600_000];
      const times = { createdAt: at, updatedAt: at, retiredAt: at, publishedUntil: at, destroyedAt: at };
      return { ...set.keys[0], ...times, id, kid: id, thumbprint: id, state: 'expired' as const };
    });
    await transaction.saveSet(set, { ...set, keys: [...set.keys, ...old] });
  });
  await store.close();
}

export async function scale({ rounds, seconds }: Settings) {
  const subjects = [await Subject.start('ES256'), await Subject.start('ES256')];
  const [, full] = subjects;
  await fill(full);
  for (const subject of subjects) await subject.rate(GRPC_SIGN, 3);
  const [whenEmpty, whenFull] = subjects.map(
    (subject) => async () => (await subject.rate(GRPC_SIGN, seconds)).signed,
  );
  const signs = await inTurns(rounds, { whenEmpty, whenFull });

  const lists = ['', 'order[kid]=ASC', 'order[updated_at]=DESC', 'order[retired_at]=DESC', 'page=900'];
  const rows = [
    ['Sign, ES256, against an empty database', `${figure(signs.whenFull / signs.whenEmpty, 2)} ×`],
  ];
  for (const query of lists) {
    const times = [];
    for (let count = 0; count < 50; count++) {
      const started = performance.now();
      const { data } = await full.server.admin('GET', `signing-keys?${query}`);
      if (data.length !== 10) throw new Error(`the list with ${query} is short`);
      times.push(performance.now() - started);
    }
    rows.push([`List ${query}`, `${figure(median(times), 1)} ms`]);
  }
  printTable(`${figure(KEYS)} key rows, ${SETS} sets, ${figure(CLIENTS)} clients`, [
    ['Work', 'Median'],
    ...rows,
  ]);
}

const [ROTATING_SETS, MANY_CLIENTS, REVOCATIONS] = [1000, 10_000, 20];

/**
 * One set and one client come through the API, and the rest are copies of their rows. So all sets share two key pairs,
 * since SoftHSM takes many minutes to make two for each. Returns the active keys.
 */
async function fillRotating({ server }: Subject) {
  const { database } = server.deployment;
  await server.admin('POST', 'key-sets', { name: 'set-0', algorithm: 'ES256', rotation_period: '90d' });
  await server.activeKey({ key_set: 'set-0' });
  while ((await query(database, "select from signing_keys where state = 'pending'")).length === 0)
    await sleep(50);
  const copy = (table: string, where: string, count: number, changes: string) =>
    `insert into ${table} select (jsonb_populate_record(t, jsonb_build_object('seq', 10 * n + seq, ${changes}))).*
       from ${table} t, generate_series(1, ${count - 1}) n where ${where}`;
  const unique = (...columns: string[]) => columns.map((name) => `'${name}', md5(${name} || n)::uuid`).join();
  const statements = [
    'update keyturn_state set revision = revision + 1, clients_revision = revision + 1',
    copy(
      'key_sets',
      "name = 'set-0'",
      ROTATING_SETS,
      `${unique('id', 'name')}, 'revision', (select revision from keyturn_state)`,
    ),
    copy(
      'signing_keys',
      "key_set_id <> 'default'",
      ROTATING_SETS,
      unique('id', 'key_set_id', 'kid', 'thumbprint'),
    ),
    copy('clients', "name = 'bench'", MANY_CLIENTS, unique('id', 'name', 'credential_hash')),
    'analyze',
  ];
  await query(database, statements.join(';'));
  return query(database, "select id from signing_keys where state = 'active' and key_set_id <> 'default'");
}

/** The median and the slowest, ten a second at most. */
async function timeRevoke(server: TestServer, keys: { id: string }[]) {
  const times = [];
  for (const { id } of keys) {
    const started = performance.now();
    await server.admin('POST', `signing-keys/${id}/revoke`, {});
    times.push(performance.now() - started);
    await sleep(100);
  }
  return `${figure(median(times))} and ${figure(Math.max(...times))} ms`;
}

function outagesLoggedBy({ options }: TestServer) {
  return readFileSync(options.logFile!, 'utf8').match(/database(\.| is )unavailable/g)?.length ?? 0;
}

export async function rotatingSets({ rounds, seconds }: Settings) {
  const postgres = await Postgres.create();
  await postgres.restart({ fsync: 'on' });
  const start = async () => Subject.start('ES256', await deploy({ database: await postgres.newDatabase() }));
  const [empty, full] = [await start(), await start()];
  const { database } = full.server.deployment;
  const active = await fillRotating(full);

  const revision = async () =>
    Number((await query(database, 'select revision from keyturn_state'))[0].revision);
  const [before, began] = [await revision(), performance.now()];
  for (const subject of [empty, full]) await subject.rate(GRPC_SIGN, 3);
  const signs = await inTurns(rounds, {
    whenEmpty: async () => (await empty.rate(GRPC_SIGN, seconds)).signed,
    whenFull: async () => (await full.rate(GRPC_SIGN, seconds)).signed,
  });
  const writes = `${(await revision()) - before} in ${figure((performance.now() - began) / 1000)} s`;
  const revoke = await timeRevoke(full.server, active.splice(0, REVOCATIONS));

  // As after an hour of downtime, when the wait of every standby starts over at once.
  await full.server.stop();
  const outages = outagesLoggedBy(full.server);
  await query(
    database,
    `update signing_keys set served_since = served_since - 3600000, seen_at = seen_at - 3600000;
     update keyturn_state set heartbeat_gaps = null`,
  );
  const restarted = await full.server.restart();
  const revokeAfterBreak = await timeRevoke(restarted, active.splice(0, REVOCATIONS));

  printTable(`${figure(ROTATING_SETS)} rotating sets and ${figure(MANY_CLIENTS)} clients, on PostgreSQL`, [
    ['Work', 'Result'],
    ['Sign, ES256, against an empty database', `${figure(signs.whenFull / signs.whenEmpty, 2)} ×`],
    ['Write transactions meanwhile', writes],
    ['Revoke of an active key: median and slowest', revoke],
    ['The same, just after a break in serving', revokeAfterBreak],
    ['Lines that call the database unavailable', figure(outages + outagesLoggedBy(restarted))],
  ]);
}
