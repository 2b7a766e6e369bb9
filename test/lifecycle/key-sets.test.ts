import { decodeJwt } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { addRetired } from '../../src/core/keys/lifecycle.js';
import { KeySetService } from '../../src/gen/keyturn/v1/key_set_pb.js';
import { Store } from '../../src/store/store.js';
import { grpcClient } from '../support/grpc.js';
import { startServer, type TestServer } from '../support/server.js';
import { ADMIN, TestSet, WARNING, refusal } from './support.js';

const SETS = `${ADMIN}/key-sets`;
const DEFAULTS = {
  purpose: 'jwt',
  algorithm: 'RS256',
  rsa_bits: 2048,
  default_ttl: '900s',
  max_ttl: '86400s',
  jwks_max_age: '300s',
  publish_delay: '10800s',
  expiry_margin: '300s',
  signing_overlap: '0s',
  strict_activation: false,
  destroy_after: '604800s',
  max_published_keys: 100,
  certificate_headers: [],
  record_jwts: false,
  record_retention: '2592000s',
};
const TIMES = { created_at: expect.any(String), updated_at: expect.any(String) };

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
});

const get = (name: string) => server.admin('GET', `key-sets/${name}`);

test('a new set, and the default one, have the documented settings', async () => {
  const created = await server.rest('POST', SETS, { name: 'plain' });
  expect([created.status, created.body]).toEqual([201, { name: 'plain', ...DEFAULTS, ...TIMES }]);
  expect(await get('default')).toEqual({ name: 'default', ...DEFAULTS, ...TIMES });
  expect(await server.rest('POST', SETS, { name: 'plain' })).toMatchObject(
    refusal('already_exists', '"plain"'),
  );
  const { data } = await server.admin('GET', 'key-sets?order[name]=asc');
  expect(data.map(({ name }: any) => name)).toEqual(['default', 'plain']);
});

test.each([
  [{ default_ttl: '2d' }, /default_ttl \(2d\).*max_ttl \(1d\)/],
  [{ max_ttl: '1m' }, /default_ttl \(15m\).*max_ttl \(1m\)/],
  [{ publish_delay: '1m' }, /publish_delay \(1m\).*jwks_max_age \(5m\)/],
  [{ jwks_max_age: '4h' }, /publish_delay \(3h\).*jwks_max_age \(4h\)/],
  [{ rotation_period: '3h' }, /rotation_period \(3h\).*publish_delay \(3h\)/],
  [{ rotation_period: '90d', max_published_keys: 1 }, /max_published_keys/],
  [{ max_ttl: 0 }, /max_ttl/],
  [{ expiry_margin: -5 }, /expiry_margin/],
  [{ rotation_period: '-90d' }, /rotation_period/],
  [{ expiry_margin: '0.5s' }, /expiry_margin.*whole/],
  [{ destroy_after: '3651d' }, /destroy_after.*3650d/],
  [{ destroy_after: 1e300 }, /destroy_after/],
  [{ destroy_after: 'soon' }, /destroy_after/],
  [{ max_published_keys: 0 }, /max_published_keys/],
  [{ max_published_keys: 1001 }, /max_published_keys/],
  [{ algorithm: 'HS256' }, /HS256.*RS256/],
  [{ algorithm: 'RS256', rsa_bits: 1024 }, /rsa_bits/],
  [{ algorithm: 'ES256', rsa_bits: 4096 }, /rsa_bits/],
  [{ issuer: 'https://auth.example.com/?a=b' }, /issuer/],
  [{ issuer: 'https://auth.example.com\n' }, /issuer/],
  [{ issuer: 'https://' }, /issuer/],
  [{ issuer: '' }, /issuer must not be empty/],
  [{ issuer: 'https:/auth.example.com' }, /issuer/],
  [{ rotation: '90d' }, /"rotation"/],
])('%j is refused, and changes nothing', async (settings, message) => {
  const before = await server.admin('GET', 'key-sets');
  const refused = refusal('invalid_argument', message);
  expect(await server.rest('POST', SETS, { name: 'refused', ...settings })).toMatchObject(refused);
  expect(
    await server.rest('PATCH', `${SETS}/default`, { strict_activation: true, ...settings }),
  ).toMatchObject(refused);
  expect(await server.admin('GET', 'key-sets')).toEqual(before);
});

test.each(['', '.', '..', 'a/b', 'a b', 'a%2Fb', 'a?b', 'a#b', 'Upper', '-a', 'é', 'a\n', 'a'.repeat(64)])(
  'the name %j is refused',
  async (name) => {
    expect(await server.rest('POST', SETS, { name })).toMatchObject(
      refusal('invalid_argument', 'lower-case'),
    );
  },
);

test('PATCH changes what it names, and null returns a setting to its default', async () => {
  const custom = {
    issuer: 'https://a.example',
    rotation_period: '90d',
    max_ttl: '1h',
    strict_activation: true,
  };
  await server.admin('POST', 'key-sets', { name: 'patched', ...custom, algorithm: 'ES256' });
  const patch = (settings: object) => server.admin('PATCH', 'key-sets/patched', settings);
  const changed = await patch({ defaultTtl: 60, strict_activation: false });
  expect(changed).toMatchObject({ default_ttl: '60s', strict_activation: false, max_ttl: '3600s' });
  expect(await patch({})).toEqual(changed);
  expect(await patch({ rotation_period: 0 })).not.toHaveProperty('rotation_period');
  await patch({ rotation_period: '30d' });
  const nulls = Object.keys({ ...DEFAULTS, ...custom }).map((name) => [name, null]);
  expect(await patch(Object.fromEntries(nulls))).toEqual({ name: 'patched', ...DEFAULTS, ...TIMES });
  await expect(patch({ name: 'other' })).rejects.toThrow('cannot be renamed');
});

test('over gRPC, the mask says what changes', async () => {
  const { name } = await TestSet.create(server, { max_ttl: '1h', issuer: 'urn:a' });
  const { call } = grpcClient(server.addresses.grpc, server.credential);
  const update = (request: object) => call(KeySetService.method.update, { name, ...request });
  await update({ keySet: { defaultTtl: { seconds: 60n } } });
  await update({ keySet: { issuer: 'urn:b' }, updateMask: { paths: ['max_ttl'] } });
  expect(await get(name)).toMatchObject({ default_ttl: '60s', max_ttl: '86400s', issuer: 'urn:a' });
  await expect(update({ updateMask: { paths: ['colour'] } })).rejects.toThrow('update_mask names "colour"');
});

test('what GET returns can be sent back, changed or not, or made into a new set', async () => {
  const set = await TestSet.create(server, {
    algorithm: 'RS256',
    rsa_bits: 3072,
    issuer: 'https://a.example',
  });
  const read = await get(set.name);
  expect((await set.patch(read)).body).toEqual(read);
  expect(await set.events()).toHaveLength(1);
  const { body } = await set.patch({ ...read, algorithm: 'ES384' });
  expect(body).toEqual({ ...read, algorithm: 'ES384', ...TIMES });
  const copy = await server.admin('POST', 'key-sets', { ...read, name: 'copy' });
  expect(copy).toEqual({ ...read, name: 'copy', ...TIMES });
});

test("an issuer under which discovery would find another set's keys draws a warning", async () => {
  const warning = async (method: string, path: string, body: object) =>
    (await server.rest(method, `${ADMIN}/${path}`, body)).headers.get(WARNING);
  const origin = 'https://auth.example.com';
  expect(await warning('POST', 'key-sets', { name: 'shop', issuer: origin })).toContain('key set "default"');
  const update = (body: object) => warning('PATCH', 'key-sets/shop', body);
  expect(await update({ default_ttl: '1m' })).toBeNull();
  expect(await update({ issuer: `${origin}/sets/till` })).toContain('key set "till"');
  expect(await update({ issuer: `${origin}/shop` })).toMatch(/has nothing;.* end it with \/sets\/shop/);
  for (const issuer of [`${origin}/keyturn/sets/shop/`, 'urn:shop', 'https://kubernetes.default.svc'])
    expect(await update({ issuer })).toBeNull();

  const ofDefault = (issuer: string | null) => warning('PATCH', 'key-sets/default', { issuer });
  for (const path of ['/auth', '/realms/main/', '/sets', '/sets/default/v2'])
    expect(await ofDefault(origin + path)).toMatch(/has nothing;.* give it no path/);
  for (const issuer of [origin, `${origin}:8443/`, `${origin}/sets/default`, null])
    expect(await ofDefault(issuer)).toBeNull();
});

test('each set has its own keys, issuer, JWKS and discovery document', async () => {
  const issuer = 'https://auth.example.com/sets/partners';
  const partners = await TestSet.create(server, { issuer, jwks_max_age: '1m', default_ttl: '2m' });
  const plain = await TestSet.create(server);
  const [key, other] = [await partners.activeKey(), await plain.activeKey()];
  const document = ({ name }: TestSet, file: string) =>
    server.rest('GET', `/sets/${name}/.well-known/${file}`, undefined, { credential: null });

  const jwks = await document(partners, 'jwks.json');
  expect([jwks.body, jwks.headers.get('cache-control')]).toEqual([
    { keys: [key.public_key] },
    'public, max-age=60',
  ]);
  expect(await plain.kids()).toEqual([other.kid]);
  const { token } = await partners.sign();
  const { iss, iat, exp } = decodeJwt(token);
  expect([iss, exp! - iat!]).toEqual([issuer, 120]);
  await server.verify(token, partners.name);
  await expect(server.verify(token, plain.name)).rejects.toThrow('no applicable key');

  expect((await document(partners, 'openid-configuration')).body).toMatchObject({
    issuer,
    jwks_uri: `${issuer}/.well-known/jwks.json`,
    id_token_signing_alg_values_supported: ['ES256'],
  });
  expect(await document(plain, 'openid-configuration')).toMatchObject(refusal('not_found', 'issuer'));
});

test('a set is deleted only once it has no published key; its private keys are still destroyed', async () => {
  const set = await TestSet.create(server, { destroy_after: 1 });
  const key = await set.activeKey();
  const remove = (name: string) => server.rest('DELETE', `${SETS}/${name}`);
  expect(await remove('default')).toMatchObject(refusal('failed_precondition', 'cannot be deleted'));
  expect(await remove(set.name)).toMatchObject(refusal('failed_precondition', 'published keys (1)'));
  await set.revoke(key, { skip_replacement: true });
  expect((await remove(set.name)).status).toBe(204);

  for (const answer of [await remove(set.name), await set.post(''), await set.patch({})]) {
    expect(answer).toMatchObject(refusal('not_found', set.name));
  }
  await expect(set.kids()).rejects.toThrow('404');
  await expect(set.sign()).rejects.toThrow('404');
  await server.admin('POST', 'key-sets', { name: set.name });
  expect(await set.keys()).toEqual([]);
  await expect.poll(() => set.get(key)).toHaveProperty('destroyed_at');
});

test('settings under which rotation would run out of room draw a warning', async () => {
  const set = await TestSet.create(server, { max_ttl: '30d' });
  expect((await set.patch({ rotation_period: '4h' })).headers.get(WARNING)).toContain('needs 183 keys');
  expect((await set.patch({ rotation_period: '1d' })).headers.get(WARNING)).toBeNull();
});

test('the key that takes a JWKS past 50,000 bytes draws a warning, in the answer and in the log', async () => {
  const set = await TestSet.create(server, { algorithm: 'RS256', max_published_keys: 200 });
  const { kty, n, e } = (await set.create()).public_key;
  // Making a hundred keys would take too long, so copies of one public key fill the JWKS.
  const store = await Store.open(server.deployment.database);
  await store.write(async (transaction) => {
    const before = await transaction.keySet((await transaction.lastSetNamed(set.name))!.id);
    let filled = before;
    for (let copy = 0; copy < 108; copy++) {
      const id = String(copy).padStart(43, '0');
      const pair = {
        ...before.keys[0]!,
        id,
        kid: id,
        thumbprint: id,
        publicKey: { kty, n, e },
        adopted: true,
      };
      filled = addRetired(filled, pair, { now: transaction.now, staleness: 0 });
    }
    await transaction.saveSet(before, filled);
  });
  await store.close();

  const size = async () => JSON.stringify(await server.jwks(set.name)).length;
  let answer;
  do answer = await set.post('', { algorithm: 'ES512' });
  while (answer.status === 201 && !answer.headers.get(WARNING)?.includes('bytes'));
  expect(await size()).toBeGreaterThan(50_000);
  expect(answer.headers.get(WARNING)).toContain(`${await size()} bytes`);
  await set.revoke(answer.body);
  expect(await size()).toBeLessThanOrEqual(50_000);
  await expect.poll(() => server.events('jwks.large')).toMatchObject([{ level: 'warn', key_set: set.name }]);
});
