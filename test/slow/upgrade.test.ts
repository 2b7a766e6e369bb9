import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { newClient, recordingSet, revoke, startVerifying, unique, verdict } from '../ledger/support.js';
import { ADMIN, refusal } from '../lifecycle/support.js';
import { Proxy } from '../replicas/proxy.js';
import { tempDir } from '../support/cleanup.js';
import { keyturn, run } from '../support/cli.js';
import { Postgres } from '../support/postgres.js';
import { TestServer, startServer } from '../support/server.js';
import { startTraffic } from '../support/traffic.js';
import { releasedCli } from './release.js';

// The releases really run here, beside this version or before it, on one database and one token.

const STEP_2 = refusal('failed_precondition', 'keyturn upgrade finish');
const TYPED = { name: 'typed', scopes: ['sign'], policy: { types: ['at+jwt'] } };

let clis: Record<number, string>;
let postgres: Postgres;
beforeAll(async () => {
  clis = { 1: releasedCli(1), 2: releasedCli(2) };
  postgres = await Postgres.create();
});

async function deployRelease(cli: string, kind: string) {
  const directory = tempDir();
  const database = kind === 'SQLite' ? join(directory, 'keyturn.db') : await postgres.newDatabase();
  const credential = (await run(process.execPath, [cli, 'init', '--database', database])).stdout.trim();
  return { directory, database, credential, token: await openSoftHsmToken(directory, 'test') };
}

const finish = ({ deployment }: TestServer) =>
  keyturn(['upgrade', 'finish', '--yes'], { env: { KEYTURN_DATABASE: deployment.database } });
const signing = (server: TestServer, request: object = {}, credential?: string) =>
  server.rest('POST', '/api/v1/sign', { claims: {}, ...request }, { credential });
const trafficOn = ({ addresses, credential }: TestServer) => startTraffic({ ...addresses, credential });

function readAll(server: TestServer) {
  const lists = ['signing-keys', 'key-sets', 'clients', 'audit-events'];
  return Promise.all(lists.map((list) => server.admin('GET', `${list}?per_page=100`)));
}

describe.each(['PostgreSQL', 'SQLite'])('a rolling upgrade on %s', (kind) => {
  const args = ['--max-staleness', '5s'];
  let old: TestServer;
  let fresh: TestServer;
  let traffic: ReturnType<typeof startTraffic>[];

  /** Reading a set makes a replica catch up. */
  const caughtUp = () => Promise.all([old, fresh].map((server) => server.admin('GET', 'key-sets/default')));
  const bothWays = () =>
    [
      [old, fresh],
      [fresh, old],
    ] as [TestServer, TestServer][];

  async function expectNoFailure(...loads: typeof traffic) {
    for (const { signed, failures } of await Promise.all(loads.map((load) => load.stop()))) {
      expect(failures).toEqual([]);
      expect(Math.min(...Object.values(signed))).toBeGreaterThan(0);
    }
  }

  test('the release signs and records under load through step 1, and what it stored reads the same', async () => {
    old = await startVerifying({ cli: clis[2], deployment: await deployRelease(clis[2], kind), args });
    await old.admin('PATCH', 'key-sets/default', { record_jwts: true });
    await old.activeKey();
    await newClient(old, ['sign'], { allowed_claims: ['scope'], fixed_claims: { a_b: [1] } });
    const [{ token }, before] = [await old.sign(), await readAll(old)];
    traffic = [trafficOn(old)];
    fresh = await (await new TestServer(old.deployment, { args }).listening).tokenTried();
    expect(await readAll(fresh)).toMatchObject(before);
    expect(await verdict(fresh, token)).toBe('valid');
    traffic.push(trafficOn(fresh));
  });

  test("each obeys the other's limits and settings, and may change them", async () => {
    for (const [one, other] of bothWays()) {
      const { name, token } = await newClient(one, ['sign'], { claim_values: { scope: ['read'] } });
      await other.admin('PATCH', `clients/${name}`, { policy: { rate_limit: 100 } });
      const set = unique('set');
      await one.admin('POST', 'key-sets', {
        name: set,
        purpose: 'jws',
        max_ttl: '2h',
        signing_overlap: '1m',
      });
      await caughtUp();
      await other.admin('PATCH', `key-sets/${set}`, { default_ttl: '1m' });
      const anyPayload = await newClient(one, ['sign'], { key_sets: [set] });
      await caughtUp();
      for (const server of [old, fresh]) {
        expect((await signing(server, { claims: { scope: 'admin' } }, token)).status).toBe(403);
        expect((await signing(server, { claims: { scope: 'read' } }, token)).status).toBe(200);
        expect(await server.admin('GET', `key-sets/${set}`)).toMatchObject({
          purpose: 'jws',
          max_ttl: '7200s',
          signing_overlap: '60s',
          default_ttl: '60s',
        });
        expect(
          await server.rest('GET', `/api/v1/signer?key_set=${set}`, undefined, {
            credential: anyPayload.token,
          }),
        ).toMatchObject(refusal('failed_precondition', 'no active key'));
      }
    }
  });

  test("each knows the other's JWTs and revocations", async () => {
    for (const [one] of bothWays()) {
      const sub = unique('user');
      const signOnBoth = () =>
        Promise.all([old, fresh].map(async (server) => (await server.sign({ sub })).token));
      const earlier = await signOnBoth();
      expect(await revoke(one, { sub })).toBe(2);
      await caughtUp();
      const jwts = [...earlier, ...(await signOnBoth())];
      for (const server of [old, fresh])
        expect(await Promise.all(jwts.map((jwt) => verdict(server, jwt)))).toEqual([
          'revoked',
          'revoked',
          'valid',
          'valid',
        ]);
    }
  });

  test('what the release would not enforce is refused, and so is step 2', async () => {
    expect(await fresh.rest('POST', `${ADMIN}/clients`, TYPED)).toMatchObject(STEP_2);
    expect(await fresh.rest('POST', `${ADMIN}/jwts/revoke`, { sub: 'a', client: 'admin' })).toMatchObject(
      STEP_2,
    );
    const cause = kind === 'SQLite' ? 'another process has it open' : 'an older replica still runs';
    expect(await finish(fresh)).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
    await expectNoFailure(traffic.shift()!);
  });

  test('the release can start again until step 2, which fails no call, and not afterwards', async () => {
    old = await old.restart();
    await old.sign();
    await old.stop();
    if (kind === 'PostgreSQL')
      await expect.poll(() => finish(fresh), { timeout: 60_000 }).toMatchObject({ code: 0 });
    await expectNoFailure(...traffic);
    if (kind === 'SQLite') fresh = await fresh.restart();
    await fresh.admin('POST', 'clients', TYPED);
    await expect(old.restart()).rejects.toThrow(/78.*format version 3/);
  });
});

test('a replica of the release that was cut off has stopped signing before a new limit can be set', async () => {
  const deployment = await deployRelease(clis[2], 'PostgreSQL');
  const network = await Proxy.to(postgres.port);
  const database = deployment.database.replace(`:${postgres.port}/`, `:${network.port}/`);
  const old = await startVerifying({
    cli: clis[2],
    deployment: { ...deployment, database },
    args: ['--max-staleness', '15s'],
  });
  const { name: key_set } = await recordingSet(old, { record_jwts: false });
  network.cut('silent');
  // Its shorter staleness must not shorten the wait.
  const fresh = await new TestServer(deployment, { args: ['--max-staleness', '1s'] }).listening;
  await sleep(2000);
  expect((await signing(old, { key_set })).status).toBe(200);
  expect(await finish(fresh)).toMatchObject({ code: 0 });
  await fresh.admin('POST', 'clients', TYPED);
  expect((await signing(old, { key_set })).status).toBe(503);

  network.mend();
  await expect.poll(async () => (await signing(old, { key_set })).text).toContain('service_state');
  expect((await old.rest('DELETE', `${ADMIN}/clients/typed`)).status).toBe(503);
  expect((await old.rest('GET', '/readyz')).status).toBe(503);
});

describe.each([1, 2])('what the release of format %d stored', (format) => {
  test.each(['PostgreSQL', 'SQLite'])('opens whole on %s, and its keys sign', async (kind) => {
    const cli = clis[format];
    const old = await startServer({
      cli,
      deployment: await deployRelease(cli, kind),
      args: ['--max-staleness', '2s'],
    });
    await old.activeKey();
    const { token } = await old.sign();
    const { kid } = await old.activeKey({ algorithm: 'RS256' });
    await old.admin('POST', 'key-sets', {
      name: 'kept',
      issuer: 'https://a.example/sets/kept',
      max_ttl: '2h',
    });
    const limited = await newClient(old, ['sign'], { audiences: ['a*'], fixed_claims: { a_b: [1] } });
    const before = await readAll(old);
    if (format === 1)
      await expect(new TestServer(old.deployment).listening).rejects.toThrow('one release at a time');
    await old.stop();

    const fresh = await (
      await new TestServer(old.deployment, { args: ['--max-staleness', '2s'] }).listening
    ).tokenTried();
    expect(await readAll(fresh)).toMatchObject(before);
    expect(await finish(fresh)).toMatchObject({ code: 0 });
    expect(await readAll(fresh)).toMatchObject(before);
    await fresh.verify(token);
    expect((await signing(fresh, { claims: { aud: 'b' } }, limited.token)).status).toBe(403);
    expect((await signing(fresh, { claims: { aud: 'a' } }, limited.token)).body).toMatchObject({ kid });
    await fresh.admin('POST', 'clients', TYPED);
  });
});

test("this version's client library signs on the first release, alone and in batches", async () => {
  const server = await startServer({ cli: clis[1], deployment: await deployRelease(clis[1], 'SQLite') });
  await server.activeKey();
  const client = new KeyturnClient({ address: server.addresses.grpc, credential: server.credential });
  await server.verify((await client.sign({})).token);
  const subjects = Array.from({ length: 64 }, (_, index) => `user-${index}`);
  const signed = await Promise.all(subjects.map((sub) => client.sign({ sub })));
  const verified = await Promise.all(signed.map(({ token }) => server.verify(token)));
  expect(verified.map(({ payload }) => payload.sub)).toEqual(subjects);
  await expect(client.getSigner()).rejects.toMatchObject({ code: 'unimplemented' });
  client.close();
});
