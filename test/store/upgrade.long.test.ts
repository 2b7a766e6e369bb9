import { setTimeout as sleep } from 'node:timers/promises';
import Sqlite from 'better-sqlite3';
import pg from 'pg';
import { beforeAll, describe, expect, test } from 'vitest';
import { commandsFor } from '../cli/support.js';
import { newClient, recordingSet, startVerifying, verdict } from '../ledger/support.js';
import { ADMIN, WARNING, refusal } from '../lifecycle/support.js';
import { keyturn } from '../support/cli.js';
import { Postgres } from '../support/postgres.js';
import { TestServer, deploy, type Deployment } from '../support/server.js';
import { fixture, releasedFile, releasedOn } from './released.js';
import { open, raw } from './support.js';

// The slow suite runs the releases themselves. Here their data stands in for them.

const STEP_2 = refusal('failed_precondition', 'keyturn upgrade finish');
const TYPES = { name: 'typed', scopes: ['sign'], policy: { types: ['at+jwt'] } };
const { credential } = JSON.parse(fixture(2, 'answers.json'));

let postgres: Postgres;
let usual: Deployment;
beforeAll(async () => {
  [postgres, usual] = await Promise.all([Postgres.create(), deploy()]);
});

const serve = (database: string, ...args: string[]) =>
  new TestServer({ ...usual, database, credential }, { args }).listening;
const finish = (database: string, ...flags: string[]) =>
  keyturn(['upgrade', 'finish', ...flags], { env: { KEYTURN_DATABASE: database } });
const useTypes = (server: TestServer) => server.rest('POST', `${ADMIN}/clients`, TYPES);

/** Asks what a replica before format 3 asks, until told to stop. */
async function pollAsRelease(url: string) {
  const client = new pg.Client(url);
  await client.connect();
  let running = true;
  const polling = (async () => {
    while (running)
      await client.query('select (select revision from service_state) as "read"').then(() => sleep(250));
  })();
  return () => ((running = false), polling.then(() => client.end()));
}

test('on PostgreSQL, new features wait for the second step, and that for every older replica', async () => {
  const url = await releasedOn(postgres, 2);
  const stop = await pollAsRelease(url);
  await raw(url, 'update service_state set longest_staleness = 3000');
  const server = await serve(url, '--max-staleness', '1s');
  expect((await commandsFor(server).cli(['status'])).stdout).toContain('keyturn upgrade finish');
  expect(await useTypes(server)).toMatchObject(STEP_2);
  expect(await server.rest('POST', `${ADMIN}/jwts/revoke`, { sub: 'a', jti: 'b' })).toMatchObject(STEP_2);
  const nested = await server.rest('PATCH', `${ADMIN}/clients/shop`, {
    policy: { claim_values: { 'a.b': ['c'] } },
  });
  expect(nested.headers.get(WARNING)).toContain('limits nothing nested');
  await server.admin('PATCH', 'clients/shop', { policy: { rate_limit: 5, types: [] } });
  expect((await raw(url, "select policy from clients where name = 'shop'"))[0].policy).not.toContain('types');

  expect(await finish(url, '--yes')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('an older replica still runs'),
  });
  await stop();
  expect(await finish(url)).toMatchObject({ code: 1, stderr: expect.stringContaining('--yes') });
  expect(await raw(url, 'select revision from service_state')).toHaveLength(1);

  // The new replica has lowered the longest staleness, which an old one that is cut off would not know.
  const finishing = finish(url, '--yes');
  await expect
    .poll(() => raw(url, 'select revision from service_state').catch(String))
    .toContain('does not exist');
  expect(await useTypes(server)).toMatchObject(STEP_2);
  expect(await finishing).toMatchObject({ code: 0, stderr: expect.stringContaining('Waiting 4s') });
  expect((await useTypes(server)).status).toBe(201);
  expect(await server.admin('GET', 'status')).not.toHaveProperty('unfinished_upgrade');
  expect(await finish(url)).toMatchObject({ code: 0, stdout: 'There is no upgrade to finish.\n' });
});

test('a second step that was cut short leaves the features off, and can be run again', async () => {
  const url = await releasedOn(postgres, 2);
  const server = await serve(url, '--max-staleness', '1s');
  await raw(url, 'drop view service_state; update keyturn_schema set version = 3');
  expect(await useTypes(server)).toMatchObject(STEP_2);
  expect(await finish(url, '--yes')).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('Waiting 2s'),
  });
  expect((await useTypes(server)).status).toBe(201);
});

test('on SQLite, serve takes both steps, unless another process has the file', async () => {
  const file = await releasedFile(2);
  const other = new Sqlite(file);
  other.pragma('journal_mode = wal');
  other.prepare('select * from service_state').get();
  const server = await serve(file);
  expect(await useTypes(server)).toMatchObject(STEP_2);
  expect(server.events('upgrade.unfinished')).toHaveLength(1);
  other.close();
  expect((await finish(file, '--yes')).stderr).toContain('stop keyturn serve');
  expect((await useTypes(await server.restart())).status).toBe(201);
});

test('a release is skipped only with every replica stopped', async () => {
  const [url, file] = [await releasedOn(postgres, 1), await releasedFile(1)];
  const [stop, other] = [await pollAsRelease(url), new Sqlite(file)];
  other.pragma('journal_mode = wal');
  other.prepare('select * from service_state').get();
  for (const database of [url, file]) await expect(open(database)).rejects.toThrow('one release at a time');
  await stop();
  other.close();
  for (const database of [url, file]) await open(database);
});

test('a replica registers while it serves', async () => {
  const database = await postgres.newDatabase();
  const server = await new TestServer(await deploy({ database, token: usual.token })).listening;
  await expect.poll(() => raw(database, 'select format::int from replicas')).toEqual([{ format: 3 }]);
  expect(await server.admin('GET', 'status')).not.toHaveProperty('unfinished_upgrade');
  await server.stop();
  expect(await raw(database, 'select from replicas')).toEqual([]);
});

describe.each(['SQLite', 'PostgreSQL'])('what a later release stores on %s', (kind) => {
  let server: TestServer;
  beforeAll(async () => {
    server = await startVerifying({
      deployment: await deploy(kind === 'SQLite' ? {} : { database: await postgres.newDatabase() }),
    });
  });

  const write = (change: string) =>
    raw(
      server.deployment.database,
      `${change}; update key_sets set revision = (select revision + 1 from keyturn_state);
        update keyturn_state set revision = revision + 1, clients_revision = revision + 1`,
    );
  const signing = (key_set: string, credential?: string) =>
    server.rest('POST', '/api/v1/sign', { claims: {}, key_set }, { credential });

  test('an unknown limit denies its client, and outlasts an update', async () => {
    const [{ name }, { id, token }] = [
      await recordingSet(server),
      await newClient(server, ['sign'], { rate_limit: 99 }),
    ];
    const denial = refusal('permission_denied', '"source_networks"');
    await write(
      `update clients set policy = replace(policy, '{"keySets"', '{"sourceNetworks":["10.0.0.0/8"],"keySets"') where id = '${id}'`,
    );
    await expect.poll(() => signing(name, token)).toMatchObject(denial);
    await server.admin('PATCH', `clients/${id}`, { policy: { rate_limit: 5 } });
    expect(await signing(name, token)).toMatchObject(denial);
    await server.admin('PATCH', `clients/${id}`, { policy: null });
    expect((await signing(name, token)).status).toBe(200);
  });

  test.each([
    ['"purpose":"jwt","needsQuorum":true', 'needs_quorum'],
    ['"purpose":"later"', 'purpose'],
  ])('a set with %s only serves its JWKS and revokes', async (members, member) => {
    const [{ set, key, sign, name }, other] = [await recordingSet(server), await recordingSet(server)];
    const [jwt, denial] = [await sign(), refusal('failed_precondition', `"${member}"`)];
    await write(
      `update key_sets set settings = replace(settings, '"purpose":"jwt"', '${members}') where name = '${name}'`,
    );
    await expect.poll(() => signing(name)).toMatchObject(denial);
    expect(await verdict(server, jwt).catch(String)).not.toBe('valid');
    expect(await set.post('')).toMatchObject(denial);
    expect((await set.patch({ max_ttl: '2h' })).status).toBe(400);
    expect([await set.kids(), (await signing(other.name)).status]).toEqual([[key.kid], 200]);
    expect((await set.revoke(key, { skip_replacement: true })).status).toBe(200);
    expect([await set.kids(), await signing(name)]).toMatchObject([[], denial]);
    expect(server.events('key_set.not_understood').filter(({ key_set }) => key_set === name)).toHaveLength(1);
  });

  test('its first step changes nothing here, and its second stops this replica', async () => {
    const { name, sign } = await recordingSet(server);
    const jwt = await sign();
    await raw(server.deployment.database, 'update keyturn_schema set prepared = 4');
    server = await server.restart();
    expect((await signing(name)).status).toBe(200);

    await raw(server.deployment.database, 'update keyturn_schema set version = 4');
    const stopped = refusal('unavailable', 'format version 4');
    await expect.poll(() => signing(name)).toMatchObject(stopped);
    expect(await server.rest('POST', '/api/v1/verify', { token: jwt })).toMatchObject(stopped);
    expect(await server.rest('DELETE', `${ADMIN}/clients/nobody`)).toMatchObject(stopped);
    expect((await server.rest('GET', '/readyz')).status).toBe(503);
    expect((await server.jwks(name)).keys).toHaveLength(1);
  });
});
