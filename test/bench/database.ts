import { generateKeyPairSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { addHistory, raw } from '../store/support.js';
import { Postgres } from '../support/postgres.js';
import { deploy, startServer, type TestServer } from '../support/server.js';
import type { Settings } from './main.js';
import { BESIDE_HEADINGS, beside } from './neighbours.js';
import { figure, printTable } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

interface Load {
  /** Fills the database before the service starts. */
  fill(database: string): Promise<unknown>;
  loops: number;
  call(server: TestServer, count: number): Promise<unknown>;
  args?: string[];
  only?: 'PostgreSQL';
}

const numbers = (count: number) =>
  `with recursive n (i) as (select 1001 union all select i + 1 from n where i < ${1000 + count})`;
const audiences = (length: number) => Array.from({ length: 1000 }, (_, n) => `${n}-`.padEnd(length, 'x'));
const hollow = { a: Array(21_000).fill({}) };

const events = (count: number, details: object) => (database: string) =>
  raw(
    database,
    `${numbers(count)} insert into audit_events (seq, created_at, actor, action, target, details)
     select i, i, 'actor' || (i % 2), case i % 2 when 0 then 'key.created' else 'client.updated' end, 'id' || i,
       '${JSON.stringify(details)}' from n; analyze`,
  );

const clients = (count: number, policy: object) => (database: string) =>
  raw(
    database,
    `${numbers(count)} insert into clients (id, seq, name, scopes, policy, credential_hash, created_at, updated_at)
     select 'id' || i, i, 'c' || i, '["sign"]', '${JSON.stringify(policy)}', 'hash' || i, i, i from n`,
  );

const sets = (database: string) =>
  raw(
    database,
    `${numbers(2000)} insert into key_sets (id, seq, name, settings, created_at, updated_at, deleted_at,
       jwks_changed_at, old_cache_until, old_cache_max_age, replacement_due, revision)
     select 'id' || i, i, 's' || i, settings, i, i, nullif(i % 2, 0), i, 0, 0, 0, 0 from n, key_sets`,
  );

/** The answer is not parsed, so that this process takes little from the one that is measured. */
const get =
  (...paths: string[]) =>
  async ({ url, credential }: TestServer, count: number) => {
    const headers = { authorization: `Bearer ${credential}` };
    const answer = await fetch(`${url}/api/v1/admin/${paths[count % paths.length]}`, { headers });
    if (!answer.ok) throw new Error(await answer.text());
    await answer.arrayBuffer();
  };
const edit = (server: TestServer, count: number) =>
  server.admin('PATCH', 'clients/c1001', { policy: { rate_limit: count + 1 } });

const MILLION = events(1e6, { kid: 'k' });
const DEEP = 'audit-events?per_page=1000&page=990';
const FILTERS = ['[actor]=actor0', '[action]=key.revoked', '[actor]=actor0&filter[action]=client.updated'];
const page = { loops: 20, call: get('audit-events?per_page=1000') };

const LOADS: Record<string, Load> = {
  'Filters and deep pages of a million events': {
    fill: MILLION,
    loops: 20,
    call: get(DEEP, ...FILTERS.map((filter) => `audit-events?filter${filter}`)),
  },
  'Pages of 1,000 events of 45 KB': {
    ...page,
    fill: events(1000, { from: audiences(20), to: audiences(20) }),
  },
  'Pages of 1,000 events of 21,000 objects': { ...page, fill: events(1000, hollow) },
  'Pages of 1,000 P-521 keys': {
    async fill(database) {
      await addHistory(database, 1000);
      const jwk = generateKeyPairSync('ec', { namedCurve: 'P-521' }).publicKey.export({ format: 'jwk' });
      await raw(
        database,
        `update signing_keys set algorithm = 'ES512', public_key = '${JSON.stringify(jwk)}'`,
      );
    },
    loops: 20,
    call: get('signing-keys?per_page=1000'),
  },
  'Lists and readings of 40 clients of 1 MB': {
    fill: clients(40, { audiences: audiences(1000), fixedClaims: hollow }),
    loops: 50,
    call: get('clients?per_page=1000', 'clients/c1001'),
  },
  'Edits of one of 5,000 clients of 10 KB': {
    fill: clients(5000, { audiences: audiences(7) }),
    loops: 20,
    call: edit,
  },
  'Rereading 1,000 sets and 1,000 deleted ones, every 2 s': {
    only: 'PostgreSQL',
    fill: sets,
    args: ['--max-staleness', '4s'],
    loops: 20,
    call: get('key-sets/s1002'),
  },
};

/** For how many milliseconds a replica that serves 20 deep pages signs with a key that another has revoked. */
async function revocationLag({ server, key }: Subject) {
  const other = await startServer({ deployment: server.deployment });
  const pages = Promise.all(Array.from({ length: 20 }, () => get(DEEP)(server, 0)));
  await sleep(200);
  await other.admin('POST', `signing-keys/${key.id}/revoke`, { skip_replacement: true });
  const revoked = performance.now();
  while ((await server.rest('POST', '/api/v1/sign', { claims: {} })).status === 200);
  const lag = performance.now() - revoked;
  await Promise.all([pages, other.stop()]);
  return lag;
}

/** What the heaviest work on the database costs a client that signs. */
export async function database({ seconds, only }: Settings) {
  const postgres = await Postgres.create();
  const rows = [BESIDE_HEADINGS];
  let lag;
  for (const [title, load] of Object.entries(LOADS)) {
    for (const dialect of load.only ? [load.only] : ['SQLite', 'PostgreSQL']) {
      const name = `${title}, ${dialect}`;
      if (!name.match(only)) continue;
      const deployment = await deploy(dialect === 'SQLite' ? {} : { database: await postgres.newDatabase() });
      await load.fill(deployment.database);
      const subject = await Subject.start('ES256', deployment, load.args);
      // Signing threads start at their first use.
      await Promise.all(Array.from({ length: 8 }, () => subject.call({ ...GRPC_SIGN, batch: 50 })));
      let count = 0;
      rows.push(await beside(subject, name, seconds, load.loops, () => load.call(subject.server, count++)));
      console.error(`  ${rows.at(-1)!.join(', ')}`);
      if (load.fill === MILLION && dialect === 'PostgreSQL') lag = await revocationLag(subject);
      await subject.server.stop();
    }
  }
  printTable('Beside heavy work on the database', rows);
  if (lag !== undefined)
    console.log(`\nBeside 20 deep pages, a replica obeyed a revocation after ${figure(lag)} ms.`);
}
