import { generateKeyPairSync } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { raw } from '../store/support.js';
import { tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { Postgres } from '../support/postgres.js';
import { TestServer, startServer } from '../support/server.js';
import { releasedCli } from './release.js';

// The release really runs here, beside this version, on one database and one token.

const SETTINGS = {
  record_jwts: { record_jwts: true },
  record_retention: { record_retention: '1d' },
  purpose: { purpose: 'jws' },
  signing_overlap: { signing_overlap: '10m' },
  certificate_subject: { certificate_subject: 'CN=test' },
  certificate_headers: { certificate_subject: 'CN=test', certificate_headers: ['x5t'] },
};
const LIMITS = { allowed_claims: ['scope'], claim_values: { scope: ['read'] } };

let cli: string;
beforeAll(() => void (cli = releasedCli()));

async function deployRelease(directory: string, database: string) {
  const credential = (await run(process.execPath, [cli, 'init', '--database', database])).stdout.trim();
  return { directory, database, credential, token: await openSoftHsmToken(directory, 'test') };
}

describe.each(['PostgreSQL', 'SQLite'])('a rolling upgrade on %s', (dialect) => {
  let old: TestServer;
  let fresh: TestServer;
  let database: string;

  /** Reading a set makes a replica catch up. */
  const caughtUp = () => Promise.all([old, fresh].map((server) => server.admin('GET', 'key-sets/default')));
  const onOld = (method: string, path: string, body?: object) =>
    old.rest(method, `/api/v1/admin/${path}`, body);
  const signOnOld = async (key_set = 'default', credential?: string) => {
    await caughtUp();
    return old.rest('POST', '/api/v1/sign', { key_set, claims: { sub: 'user-1' } }, { credential });
  };
  /** SoftHSM may show another process's key only once the module has been restarted. */
  const expectOldToSignWith = (kid: string, set?: string) =>
    expect.poll(async () => (await signOnOld(set)).body, { timeout: 60_000 }).toMatchObject({ kid });
  const keysOf = async (set: string) =>
    (await fresh.admin('GET', `signing-keys?key_set=${set}&order[created_at]=ASC`)).data;
  const newSet = (name: string, settings: object = {}) =>
    fresh.admin('POST', 'key-sets', { name, algorithm: 'ES256', ...settings });

  beforeAll(async () => {
    const directory = tempDir();
    database = dialect === 'SQLite' ? join(directory, 'keyturn.db') : (await Postgres.create()).url();
    old = await startServer({ cli, deployment: await deployRelease(directory, database) });
  });

  test('the release signs through the migration, and what it stored reads the same', async () => {
    await old.activeKey();
    const { token } = await old.sign();
    await old.activeKey();
    await old.admin('POST', 'key-sets', {
      name: 'kept',
      issuer: 'https://a.example/sets/kept',
      max_ttl: '2h',
    });
    const policy = { audiences: ['a*'], fixed_claims: { a_b: [1] }, rate_limit: 5 };
    await old.admin('POST', 'clients', { name: 'kept', scopes: ['sign'], policy });
    const lists = ['signing-keys', 'key-sets', 'clients', 'audit-events'];
    const read = (server: TestServer) =>
      Promise.all(lists.map((list) => server.admin('GET', `${list}?per_page=100`)));
    const before = await read(old);

    const starting = new TestServer(old.deployment).listening.then((server) => server.tokenTried());
    do await old.sign();
    while (!(await Promise.race([starting, sleep(20)])));
    fresh = await starting;
    expect(await raw(database, 'select version from keyturn_schema')).toEqual([{ version: 2 }]);
    expect(await read(fresh)).toMatchObject(before);
    await fresh.verify(token);
    await fresh.verify((await old.sign()).token);
  });

  test('the release cannot start again, and says why', async () => {
    await expect(new TestServer(old.deployment, { cli }).listening).rejects.toThrow(/78.*format version 2/);
  });

  test("each follows the other's changes of keys and clients", async () => {
    const key = await fresh.activeKey();
    await expectOldToSignWith(key.kid);
    await fresh.admin('POST', `signing-keys/${key.id}/revoke`, { skip_replacement: true });
    await expect.poll(() => old.sign().catch(String)).toContain('no active key');
    const next = await old.activeKey();
    await expect.poll(() => fresh.sign().catch(String), { timeout: 60_000 }).toMatchObject({ kid: next.kid });

    const { token: credential } = await fresh.admin('POST', 'clients', { name: 'shop', scopes: ['sign'] });
    expect((await signOnOld('default', credential)).status).toBe(200);
    await old.admin('PATCH', 'clients/shop', { policy: { subjects: ['nobody'] } });
    await caughtUp();
    expect((await fresh.rest('POST', '/api/v1/sign', { claims: { sub: 'a' } }, { credential })).status).toBe(
      403,
    );
  });

  test.each(Object.entries(SETTINGS))('with %s, the release can only revoke', async (name, settings) => {
    await newSet(name, settings);
    const active = await fresh.activeKey({ key_set: name });
    const standby = await fresh.admin('POST', 'signing-keys', { key_set: name });
    const before = [
      await fresh.admin('GET', `key-sets/${name}`),
      (await keysOf(name)).map(({ state }) => state),
    ];
    expect((await signOnOld(name)).body.message).toContain('max_ttl of 0');
    expect((await old.jwks(name)).keys.map(({ kid }) => kid)).toEqual([active.kid, standby.kid]);

    const refusal = dialect === 'SQLite' ? /Keyturn failed/ : /needs a newer Keyturn/;
    for (const [method, path, body] of [
      ['PATCH', `key-sets/${name}`, { max_ttl: '1h' }],
      ['POST', 'signing-keys', { key_set: name }],
      ['POST', `signing-keys/${standby.id}/activate`, { force: true }],
    ] as const) {
      await expect
        .poll(async () => (await onOld(method, path, body)).text, { timeout: 60_000 })
        .toMatch(refusal);
    }
    expect([
      await fresh.admin('GET', `key-sets/${name}`),
      (await keysOf(name)).map(({ state }) => state),
    ]).toEqual(before);

    await old.admin('POST', `signing-keys/${active.id}/revoke`);
    expect(await fresh.admin('GET', `key-sets/${name}`)).toEqual(before[0]);
    expect((await signOnOld(name)).status).toBe(400);
    await fresh.activeKey({ key_set: name });
    const [revoked, heir] = await keysOf(name);
    expect([revoked.state, heir.state, heir.certificate_pem]).toEqual([
      'REVOKED',
      'RETIRED',
      standby.certificate_pem,
    ]);
    expect(Date.parse(heir.published_until) - Date.parse(heir.retired_at)).toBeGreaterThan(86_400_000);
  });

  test('the release makes no key the heir that lacks a certificate for the headers', async () => {
    await newSet('headers');
    await fresh.admin('POST', 'signing-keys', { key_set: 'headers' });
    await fresh.admin('PATCH', 'key-sets/headers', SETTINGS.certificate_headers);
    const { id } = await fresh.activeKey({ key_set: 'headers' });
    expect((await onOld('POST', `signing-keys/${id}/revoke`)).status).toBeGreaterThanOrEqual(500);
    await old.admin('POST', `signing-keys/${id}/revoke`, { skip_replacement: true });
    expect((await keysOf('headers')).map(({ state }) => state)).toEqual(['PENDING', 'REVOKED']);
  });

  test('the release stops for a set while it has a new duty, and no longer', async () => {
    const { kid } = await old.sign();
    await fresh.admin('PATCH', 'key-sets/default', { record_jwts: true });
    expect((await signOnOld()).status).toBe(400);
    await fresh.admin('PATCH', 'key-sets/default', { record_jwts: false });
    expect((await signOnOld()).body).toMatchObject({ kid });
  });

  test.each(Object.entries(LIMITS))(
    'the release signs nothing under %s, and cannot drop it',
    async (name, limit) => {
      const policy = { [name]: limit, key_sets: ['default'] };
      const created = await fresh.admin('POST', 'clients', { name, scopes: ['sign'], policy });
      expect((await signOnOld('default', created.token)).status).toBe(403);
      for (const change of [null, { key_sets: ['default'] }, { key_sets: null }, { rate_limit: 1 }])
        expect((await onOld('PATCH', `clients/${name}`, { policy: change })).status).toBeGreaterThanOrEqual(
          400,
        );

      const { token } = await old.admin('POST', `clients/${name}/replace-credential`);
      expect((await fresh.admin('GET', `clients/${name}`)).policy).toEqual(created.policy);
      expect((await signOnOld('default', token)).status).toBe(403);
      await old.admin('DELETE', `clients/${name}`);
    },
  );

  test("the release keeps a client's identity and the scope verify, and grants nothing for them", async () => {
    const identity = { issuer: 'https://cluster.example', subject: 'job' };
    await fresh.admin('POST', 'clients', { name: 'job', scopes: ['verify'], identity });
    const { token } = await old.admin('POST', 'clients/job/replace-credential');
    expect(await fresh.admin('GET', 'clients/job')).toMatchObject({ scopes: ['verify'], identity });
    expect((await signOnOld('default', token)).status).toBe(403);
  });

  test('the release publishes a key that only verifies, and can revoke but not activate it', async () => {
    const { kid: signing } = await old.sign();
    const public_key_pem = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({
      type: 'spki',
      format: 'pem',
    });
    const published_until = new Date(Date.now() + 3_600_000).toISOString();
    const { id, kid } = await fresh.admin('POST', 'signing-keys/publish', {
      public_key_pem,
      published_until,
    });
    expect(
      (await onOld('POST', `signing-keys/${id}/activate`, { force: true })).status,
    ).toBeGreaterThanOrEqual(400);
    await expectOldToSignWith(signing);
    expect(JSON.stringify(await old.jwks())).toContain(kid);
    await old.admin('POST', `signing-keys/${id}/revoke`);
    expect(await fresh.admin('GET', `signing-keys/${id}`)).toMatchObject({
      state: 'REVOKED',
      verify_only: true,
    });
  });

  test('an ML-DSA key makes the release unready, and it still serves the key and signs for other sets', async () => {
    const { kid: signing } = await old.sign();
    await newSet('lattice');
    const { id } = await fresh.activeKey({ key_set: 'lattice' });
    // SoftHSM has no ML-DSA, and the release judges by the row alone.
    const publicKey = { kty: 'AKP', alg: 'ML-DSA-44', pub: Buffer.alloc(1312, 1).toString('base64url') };
    await raw(
      database,
      `update signing_keys set algorithm = 'ML-DSA-44', public_key = '${JSON.stringify(publicKey)}', id = '${id.replace(/.$/, (last) => (last === '0' ? '1' : '0'))}' where id = '${id}'`,
    );
    await fresh.admin('PATCH', 'key-sets/lattice', { default_ttl: '1m' });
    expect((await signOnOld('lattice')).status).toBe(503);
    expect((await old.rest('GET', '/readyz')).status).toBe(503);
    expect(await old.jwks('lattice')).toMatchObject({ keys: [publicKey] });
    await expectOldToSignWith(signing);
  });

  test('left alone, the release neither makes nor activates keys for a set that it does not understand', async () => {
    await newSet('left', { signing_overlap: '10m' });
    await fresh.activeKey({ key_set: 'left' });
    await fresh.admin('POST', 'signing-keys/rotate', { key_set: 'left' });
    await fresh.admin('PATCH', 'key-sets/left', { rotation_period: '1d' });
    await fresh.stop();
    // The rotation becomes due.
    const keys = "signing_keys where key_set_id = (select id from key_sets where name = 'left')";
    await raw(
      database,
      `update signing_keys set served_since = 1 where id in (select id from ${keys}) and state = 'pending';
      update service_state set revision = revision + 1; update key_sets set revision = (select revision from service_state)`,
    );
    await expect
      .poll(() => old.events('rotation.failed').map(({ key_set }) => key_set), { timeout: 60_000 })
      .toContain('left');
    expect(await raw(database, `select state from ${keys} order by seq`)).toEqual([
      { state: 'active' },
      { state: 'pending' },
    ]);
  });
});

test("this version's client library signs on the release, alone and in batches", async () => {
  const directory = tempDir();
  const server = await startServer({
    cli,
    deployment: await deployRelease(directory, join(directory, 'keyturn.db')),
  });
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
