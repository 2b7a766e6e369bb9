import { revoke, verdict } from '../ledger/support.js';
import { scrape } from '../ops/scrape.js';
import { Proxy } from '../replicas/proxy.js';
import { run } from '../support/cli.js';
import { Postgres } from '../support/postgres.js';
import { deploy, type Deployment } from '../support/server.js';
import { latencies } from './h2load.js';
import {
  CLIENTS,
  KEYS,
  SPAN_MS,
  beginPostgresFill,
  bytesPerRow,
  fillSqlite,
  jtiOf,
  kidOf,
} from './ledger-fill.js';
import type { Settings } from './main.js';
import { figure, inTurns, median, printTable, quantile } from './report.js';
import { GRPC_SIGN, Subject } from './subject.js';

const DURABLE = { fsync: 'on', wal_level: 'minimal', max_wal_senders: '0' };
const STEADY = { connections: 4, streams: 16, rate: 1000 };
const SAMPLES = 50;

async function deployBoth() {
  const postgres = await Postgres.create();
  await postgres.restart(DURABLE);
  return { SQLite: await deploy(), PostgreSQL: await deploy({ database: postgres.url() }) };
}

const configure = ({ server }: Subject, settings: object) =>
  server.admin('PATCH', 'key-sets/default', settings);
const below = (limit: number) => Math.floor(Math.random() * limit);

export async function ledger({ rounds, seconds, only }: Settings) {
  const rows = [['Sign', 'Without', 'With the ledger', 'Share', 'Rows a commit', 'Bytes a row']];
  for (const algorithm of ['RS256', 'ES256']) {
    for (const [name, deployment] of Object.entries(await deployBoth())) {
      if (!`${algorithm}, ${name}`.match(only)) continue;
      const subject = await Subject.start(algorithm, deployment);
      const rate = (record_jwts: boolean) => async () => {
        await configure(subject, { record_jwts });
        await subject.call(GRPC_SIGN);
        return (await subject.rate(GRPC_SIGN, seconds, { settle: 1 })).signed;
      };
      await rate(true)();
      const { off, on } = await inTurns(rounds, { off: rate(false), on: rate(true) });
      const { ledger_rows_total: written, ledger_commits_total: commits } = await scrape(subject.server);
      await subject.server.stop();
      const shape = [figure(written / commits), figure(await bytesPerRow(deployment.database))];
      rows.push([`${algorithm}, ${name}`, figure(off), figure(on), figure(on / off, 2), ...shape]);
    }
  }
  printTable('JWTs a second on the gRPC listener, every commit flushed to disk', rows);
}

/** Beside the load, a JWT is revoked, and the very next answer about it must say so. */
async function verifyRate(subject: Subject, seconds: number) {
  const [{ server }, [jwt]] = [subject, await subject.call(GRPC_SIGN)];
  const during = async () => {
    const { token } = await server.sign({ sub: 'leaver' });
    const before = await verdict(server, token);
    await revoke(server, { sub: 'leaver' });
    if (before !== 'valid' || (await verdict(server, token)) !== 'revoked') throw new Error('a stale answer');
  };
  return (await subject.rate({ ...GRPC_SIGN, verify: jwt }, seconds, { settle: 1, during })).verified;
}

export async function verify({ rounds, seconds, only }: Settings) {
  const rows = [['', 'Recorded Sign', 'Verify', 'Ratio']];
  for (const algorithm of ['RS256', 'ES256']) {
    const { SQLite, PostgreSQL } = await deployBoth();
    const url = new URL(PostgreSQL.database);
    const network = await Proxy.to(Number(url.port));
    [network.latency, url.port] = [5, String(network.port)];
    const places = { SQLite, 'PostgreSQL 5 ms away': { ...PostgreSQL, database: url.href } };
    for (const [name, deployment] of Object.entries(places)) {
      if (!`${algorithm}, ${name}`.match(only)) continue;
      const subject = await Subject.start(algorithm, deployment);
      await configure(subject, { record_jwts: true });
      for (const client of ['bench', 'admin'])
        await subject.server.admin('PATCH', `clients/${client}`, { scopes: ['sign', 'verify', 'admin'] });
      const measurements = {
        signed: async () => (await subject.rate(GRPC_SIGN, seconds, { settle: 1 })).signed,
        verified: () => verifyRate(subject, seconds),
      };
      await inTurns(1, measurements);
      const { signed, verified } = await inTurns(rounds, measurements);
      await subject.server.stop();
      rows.push([`${algorithm}, ${name}`, figure(signed), figure(verified), figure(verified / signed, 2)]);
    }
  }
  printTable('Calls a second on the gRPC listener, with 64 open', rows);
}

/** Each checks its answer. */
async function questionsFor({ server }: Subject, rows: number) {
  await server.admin('PATCH', 'clients/admin', { scopes: ['sign', 'verify', 'admin'] });
  const { results } = await server.ok('POST', '/api/v1/sign-batch', {
    requests: Array(1000).fill({ claims: {} }),
  });
  const search = (filter: () => string, least: number) => async () => {
    const query = filter();
    if ((await server.admin('GET', `jwts?per_page=100&${query}`)).data.length < least)
      throw new Error(`the search for ${query} is short`);
  };
  const past = () => new Date(Date.now() - below(SPAN_MS / 2)).toISOString();
  return {
    async Verify() {
      const answer = await server.ok('POST', '/api/v1/verify', { token: results[below(1000)].token });
      if (!answer.valid || !answer.recorded) throw new Error('a JWT was not found');
    },
    'Look up an old jti': search(() => `filter[jti]=${jtiOf(below(rows))}`, 1),
    "Search a subject's": search(() => `filter[sub]=user-${below(rows / 10)}`, 1),
    "Search a client's, until a time": search(
      () => `filter[client]=client-${below(CLIENTS)}&filter[until]=${past()}`,
      100,
    ),
    "Search a key's": search(() => `filter[kid]=${kidOf(below(KEYS))}`, 100),
    "Search a set's, until a time": search(() => `filter[key_set]=default&filter[until]=${past()}`, 100),
  };
}

async function measureFull(deployment: Deployment, { rows, seconds }: Settings) {
  const figures: Record<string, string> = {
    'Bytes a row, packed': figure(await bytesPerRow(deployment.database)),
  };
  const subject = await Subject.start('ES256', deployment);
  await configure(subject, { record_jwts: true });
  const questions = await questionsFor(subject, rows);
  await subject.rate(GRPC_SIGN, 1, { settle: 1 });
  for (const [name, ask] of Object.entries(questions)) {
    const times = [];
    for (let count = 0; count <= SAMPLES; count++) {
      const started = performance.now();
      await ask();
      if (count > 0) times.push(performance.now() - started);
    }
    figures[`${name}, ms: median (worst)`] = `${figure(median(times), 1)} (${figure(Math.max(...times), 1)})`;
  }

  const tail = async (name: string, beside: (() => Promise<unknown>)[] = []) => {
    let running = true;
    const asking = (async () => {
      while (running && beside.length > 0) for (const ask of beside) await ask();
    })();
    const times = await latencies(subject.target(GRPC_SIGN), seconds, STEADY);
    running = false;
    await asking;
    figures[`Sign's p99 at ${STEADY.rate} a second, ${name}, ms`] = figure(quantile(times, 0.99), 1);
  };
  await tail('alone');
  await tail('beside lookups and searches', Object.values(questions));
  const pruned = async () => (await scrape(subject.server)).ledger_pruned_rows_total;
  await configure(subject, { record_retention: '1s' });
  while ((await pruned()) === 0) await subject.call(GRPC_SIGN);
  const [before, started] = [await pruned(), performance.now()];
  await tail('beside pruning');
  figures['Rows pruned a second, meanwhile'] = figure(
    (((await pruned()) - before) / (performance.now() - started)) * 1000,
  );
  if ((await scrape(subject.server)).ledger_failures_total > 0) throw new Error('some writes failed');
  await subject.server.stop();
  return figures;
}

export async function ledgerScale(settings: Settings) {
  const { SQLite, PostgreSQL } = await deployBoth();
  const started = performance.now();
  const { done } = await beginPostgresFill(PostgreSQL.database, settings.rows);
  fillSqlite(SQLite.database, settings.rows);
  await done;
  // The fill must be on the disk, or the first commits would wait for it.
  await run('sync', ['--file-system', SQLite.directory]);
  console.error(`  filled both in ${figure((performance.now() - started) / 1000)} s`);
  const columns = [await measureFull(SQLite, settings), await measureFull(PostgreSQL, settings)];
  printTable(`A ledger of ${figure(settings.rows)} rows; a page has 100`, [
    ['', 'SQLite', 'PostgreSQL'],
    ...Object.keys(columns[0]).map((name) => [name, ...columns.map((figures) => figures[name])]),
  ]);
}
