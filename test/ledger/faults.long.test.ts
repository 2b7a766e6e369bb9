import { hash } from 'node:crypto';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { expect, test } from 'vitest';
import { ExternalJWTSigner } from '../../src/gen/kubernetes/v1/signer_pb.js';
import { ADMIN, WARNING, refusal } from '../lifecycle/support.js';
import { scrape } from '../ops/scrape.js';
import { catchUp, startCluster, trySign } from '../replicas/cluster.js';
import { keyturn, run } from '../support/cli.js';
import { grpcClient } from '../support/grpc.js';
import { Postgres, query } from '../support/postgres.js';
import { TestServer, deploy } from '../support/server.js';
import {
  encode,
  inSeconds,
  inputOf,
  jtiOf,
  listed,
  recordingSet,
  revoke,
  startVerifying,
  unique,
  verdict,
  verify,
} from './support.js';

/** On each database. `npm run test:kills` makes it 50. */
const KILLS = Number(process.env.KILLS ?? 3);
const signing = (server: TestServer, key_set: string) =>
  server.rest('POST', '/api/v1/sign', { claims: {}, key_set });

/** Signs singly and in batches until told to stop, or until the server is gone. */
function load(server: TestServer, key_set: string, received: string[]) {
  let running = true;
  const loops = [1, 1, 1, 1, 20, 20].map(async (size) => {
    const one = { claims: { sub: 'load' }, key_set };
    const [path, body] = size === 1 ? ['sign', one] : ['sign-batch', { requests: Array(size).fill(one) }];
    while (running) {
      const answer = await server.rest('POST', `/api/v1/${path}`, body).catch(() => undefined);
      if (!answer) return;
      for (const { token } of answer.body.results ?? [answer.body]) if (token) received.push(token);
    }
  });
  const signJws = async () => {
    while (running) {
      const signing_input = `${encode({ alg: 'ES256' })}.${encode({ jti: unique('jws'), exp: inSeconds(600) })}`;
      const answer = await server
        .rest('POST', '/api/v1/sign-jws', { key_set, signing_input })
        .catch(() => undefined);
      if (!answer) return;
      if (answer.status === 400) throw new Error(answer.body.message);
      if (answer.body.signature) received.push(`${signing_input}.${answer.body.signature}`);
    }
  };
  loops.push(signJws());
  return () => ((running = false), Promise.all(loops));
}

/** Signs as a cluster's API server does, until told to stop. */
function clusterLoad(socket: string, received: string[]) {
  const { client, call } = grpcClient(`unix:${socket}`);
  let running = true;
  const loop = (async () => {
    while (running) {
      const claims = encode({ jti: unique('pod'), iat: inSeconds(0), exp: inSeconds(600) });
      const answer = await call(ExternalJWTSigner.method.sign, { claims }).catch(() => sleep(20));
      if (answer) received.push(`${answer.header}.${claims}.${answer.signature}`);
    }
    client.close();
  })();
  return () => ((running = false), loop);
}

test.each(['SQLite', 'PostgreSQL'])(
  `on %s, every JWT that a caller received through ${KILLS} kills is recorded`,
  { timeout: 120_000 + KILLS * 30_000 },
  async (kind) => {
    const deployment = await deploy(kind === 'SQLite' ? {} : { database: (await Postgres.create()).url() });
    const socket = join(deployment.directory, 'signer.sock');
    let server = await startVerifying({ deployment, args: ['--kubernetes-socket', socket] });
    await server.admin('PATCH', 'key-sets/default', { record_jwts: true });
    await server.activeKey();
    const { name } = await recordingSet(server);
    const [overRest, byCluster]: string[][] = [[], []];
    for (let kill = 0; kill < KILLS; kill++) {
      const [restBefore, clusterBefore] = [overRest.length, byCluster.length];
      const stops = [load(server, name, overRest), clusterLoad(socket, byCluster)];
      await expect.poll(() => overRest.length, { interval: 5 }).toBeGreaterThan(restBefore);
      await expect.poll(() => byCluster.length, { interval: 5 }).toBeGreaterThan(clusterBefore);
      await sleep((kill * 37) % 150);
      server = await server.restart('SIGKILL');
      await Promise.all(stops.map((stop) => stop()));
    }
    const received = [...overRest, ...byCluster];
    const recorded = new Set((await listed(server)).map(({ sha256 }) => sha256));
    expect(received.filter((jwt) => !recorded.has(hash('sha256', inputOf(jwt))))).toEqual([]);
    if (process.env.KILLS)
      console.log(
        `${kind}: ${received.length} JWTs received, ${byCluster.length} by a cluster; ${recorded.size} recorded`,
      );
  },
);

test('a full disk stops the sets that record and no other, until there is room', async () => {
  const server = await startVerifying();
  const [recording, plain] = [await recordingSet(server), await recordingSet(server, { record_jwts: false })];
  const jwt = await recording.sign();
  const limitFiles = (bytes: number | string) =>
    run('prlimit', ['--pid', `${server.process.pid}`, `--fsize=${bytes}:`]);

  await limitFiles(statSync(`${server.deployment.database}-wal`).size + 3000);
  expect(await signing(server, recording.name)).toMatchObject(
    refusal('unavailable', /record_jwts.*disk is full/),
  );
  const requests = [recording, plain].map(({ name }) => ({ claims: {}, key_set: name }));
  const { results } = await server.ok('POST', '/api/v1/sign-batch', { requests });
  expect(results).toMatchObject([{ error: { code: 'unavailable' } }, { token: expect.any(String) }]);
  expect(await verdict(server, jwt)).toBe('valid');
  expect((await scrape(server)).ledger_failures_total).toBe(2);

  await limitFiles('unlimited');
  expect(await verify(server, await recording.sign())).toMatchObject({ valid: true, recorded: true });
  await expect.poll(() => server.events('ledger.ready')).toHaveLength(1);
  expect(server.events('ledger.unavailable')).toHaveLength(1);
  expect(server.events('jwt.signed').filter(({ key_set }) => key_set === recording.name)).toHaveLength(2);
});

test('on SQLite a busy ledger starves no change', async () => {
  const server = await startVerifying();
  const { name, set } = await recordingSet(server);
  const received: string[] = [];
  const stop = load(server, name, received);
  await expect.poll(() => received.length).toBeGreaterThan(0);
  for (let change = 1; change <= 30; change++)
    expect((await set.patch({ expiry_margin: `${change}s` })).status).toBe(200);
  await stop();
  expect(server.events('ledger.unavailable')).toEqual([]);
});

test('replicas share revocations at once, and one that loses the database refuses until it is back', async () => {
  const { postgres, network, replicas } = await startCluster(300_000);
  const [first, second, third] = replicas.map(({ server }) => server) as [TestServer, TestServer, TestServer];
  await first.admin('PATCH', 'clients/admin', { scopes: ['sign', 'verify', 'admin'] });
  const [recording, plain] = [await recordingSet(first), await recordingSet(first, { record_jwts: false })];
  for (const replica of replicas) await catchUp(replica);
  network.losesNotifications = true;

  const sub = unique('user');
  const earlier = await recording.sign({ sub }, { on: second });
  replicas[1].hsm.pause('C_Sign');
  const underWay = recording.sign({ sub }, { on: second });
  await expect.poll(() => replicas[1].hsm.stopped('C_Sign')).toBe(1);
  await revoke(first, { sub }).finally(() => replicas[1].hsm.resume('C_Sign'));
  const later = await recording.sign({ sub }, { on: third });
  const verdicts = [earlier, await underWay, later].map((jwt) => verdict(third, jwt));
  expect(await Promise.all(verdicts)).toEqual(['revoked', 'revoked', 'valid']);

  // The third has yet to hear of these changes when it is asked.
  await recording.set.activeKey();
  expect(await verdict(third, await recording.sign())).toBe('valid');
  await recording.set.patch({ record_jwts: false });
  expect(await verdict(third, await recording.sign())).toBe('valid');
  await recording.set.patch({ record_jwts: true });
  await catchUp(replicas[2]);

  for (const how of ['refusing', 'silent'] as const) {
    network.cut(how);
    const asked = [
      trySign(replicas[2], recording.name),
      third.rest('POST', '/api/v1/verify', { token: earlier }),
    ];
    expect((await trySign(replicas[2], plain.name)).status).toBe(200);
    for (const answer of await Promise.all(asked))
      expect(answer).toMatchObject(refusal('unavailable', 'database'));
    network.mend();
    await expect.poll(async () => (await trySign(replicas[2], recording.name)).status).toBe(200);
    await expect.poll(() => verdict(third, earlier)).toBe('revoked');
  }

  // A database that would answer before the row is on its disk is told not to.
  await query(postgres.url(), `alter system set synchronous_commit = off`);
  await postgres.restart({ wal_writer_delay: '10s' });
  await expect.poll(async () => (await trySign(replicas[0], recording.name)).status).toBe(200);
  const last = await recording.sign();
  await postgres.restart();
  await expect.poll(() => verify(first, last)).toMatchObject({ valid: true, recorded: true });
});

test('a revocation does not wait long for a replica that is cut off, and says so', async () => {
  const { postgres, network, replicas } = await startCluster(300_000);
  const [{ server }] = replicas;
  await expect.poll(() => query(postgres.url(), 'select from replicas')).toHaveLength(3);
  const warning = async () =>
    (await server.rest('POST', `${ADMIN}/jwts/revoke`, { sub: 'ann' })).headers.get(WARNING);
  expect(await warning()).toBeNull();
  network.cut('silent');
  expect(await warning()).toContain('a replica has not confirmed it');
  await expect.poll(warning).toBeNull();
});

test('a revocation holds, and says so, even if its JWTs cannot be counted', async () => {
  const database = (await Postgres.create()).url();
  const server = await startVerifying({ deployment: await deploy({ database }) });
  const jwt = await (await recordingSet(server)).sign({ sub: 'ann' });
  const blocker = new pg.Client(database);
  await blocker.connect();
  await blocker.query('begin; lock table jwt_sources');
  const { status, body, headers } = await server.rest('POST', `${ADMIN}/jwts/revoke`, { sub: 'ann' });
  await blocker.end();
  expect([status, body, headers.get(WARNING)]).toEqual([200, {}, expect.stringContaining('are revoked')]);
  expect(await verdict(server, jwt)).toBe('revoked');
});

test('a backup and a migration carry the ledger, and the alarm after a restore can be ended', async () => {
  const server = await startVerifying();
  const { deployment } = server;
  const { sign, name } = await recordingSet(server);
  const [kept, withdrawn] = [await sign({ sub: 'ann', aud: 'a\x01' }), await sign({ sub: 'bob' })];
  await revoke(server, { sub: 'bob' });
  const rows = await listed(server);
  const copy = join(deployment.directory, 'copy.db');
  expect(await keyturn(['backup', copy, '--database', deployment.database])).toMatchObject({ code: 0 });
  const lost = await sign();
  await server.stop();

  const restored = await startVerifying({ deployment: { ...deployment, database: copy } });
  expect(await listed(restored)).toEqual(rows);
  expect(await verdict(restored, lost)).toBe('not_recorded');
  await expect
    .poll(() => restored.events('jwt.not_recorded'))
    .toMatchObject([{ jti: jtiOf(lost), message: expect.stringContaining('restore') }]);
  for (const record_jwts of [false, true]) await restored.admin('PATCH', `key-sets/${name}`, { record_jwts });
  expect(await verify(restored, lost)).toMatchObject({ valid: true, recorded: false });
  await restored.stop();

  const database = (await Postgres.create()).url();
  const migrated = await keyturn(['migrate', '--from', copy], { env: { KEYTURN_TO: database } });
  expect(migrated.stdout).toContain('recorded JWTs 2');
  const moved = await startVerifying({ deployment: { ...deployment, database } });
  expect(await listed(moved)).toEqual(rows);
  const fresh = await sign({ sub: 'bob' }, { on: moved });
  const verdicts = await Promise.all([kept, withdrawn, lost, fresh].map((jwt) => verdict(moved, jwt)));
  expect(verdicts).toEqual(['valid', 'revoked', 'valid', 'valid']);
});
