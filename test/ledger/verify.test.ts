import { createHmac, generateKeyPairSync } from 'node:crypto';
import fc from 'fast-check';
import { SignJWT, UnsecuredJWT, decodeJwt } from 'jose';
import * as oauth from 'openid-client';
import { beforeAll, describe, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { readJwt } from '../../src/ledger/read-jwt.js';
import { ADMIN, TestSet, refusal } from '../lifecycle/support.js';
import { onCleanup } from '../support/cleanup.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, type TestServer } from '../support/server.js';
import { importPair } from '../support/token-tools.js';
import {
  encode,
  inSeconds,
  inputOf,
  jtiOf,
  newClient,
  recordingSet,
  revoke,
  startVerifying,
  verdict,
  verify,
} from './support.js';

let server: TestServer;
let main: Awaited<ReturnType<typeof recordingSet>>;
const newPair = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });

beforeAll(async () => {
  const deployment = await deploy();
  const token = new FaultModule(deployment.token);
  token.set({ mlDsa: true });
  server = await startVerifying({ deployment: { ...deployment, token } });
  main = await recordingSet(server);
});

describe('Verify', () => {
  test.each(['RS256', 'PS384', 'ES512', 'EdDSA', 'ML-DSA-87'])(
    'tells a good %s signature from a bad one',
    async (algorithm) => {
      const set = await TestSet.create(server, { record_jwts: true });
      await server.activeKey({ key_set: set.name, algorithm });
      const [{ token }, other] = [await set.sign(), await set.sign()];
      expect(await verdict(server, token)).toBe('valid');
      for (const signature of [other.token.split('.')[2], '', 'AAAA', 'A'.repeat(8000)])
        expect(await verdict(server, `${inputOf(token)}.${signature}`)).toBe('bad_signature');
      expect(await verdict(server, `${inputOf(other.token)}.${token.split('.')[2]}`)).toBe('bad_signature');
    },
  );

  test('takes neither the algorithm nor a key from the JWT', async () => {
    const { kid, public_key: jwk } = main.key;
    const claims = decodeJwt(await main.sign());
    const input = (header: object) => `${encode(header)}.${encode(claims)}`;
    const mac = input({ alg: 'HS256', kid });
    const { privateKey, publicKey } = newPair();
    const own = (header: object) =>
      new SignJWT(claims)
        .setProtectedHeader({ alg: 'ES256', jwk: publicKey.export({ format: 'jwk' }), ...header })
        .sign(privateKey);
    for (const [jwt, reason] of [
      [`${input({ alg: 'none', kid })}.`, 'bad_signature'],
      [new UnsecuredJWT(claims).encode(), 'unknown_key'],
      [
        `${mac}.${createHmac('sha256', JSON.stringify(jwk)).update(mac).digest('base64url')}`,
        'bad_signature',
      ],
      [await own({ kid }), 'bad_signature'],
      [await own({}), 'unknown_key'],
      [await own({ kid: 'a\0b' }), 'unknown_key'],
      [await own({ kid: 'k'.repeat(10_000) }), 'unknown_key'],
      [await own({ kid: 1 }), 'malformed'],
      [await own({ kid, crit: ['b64'], b64: true }), 'malformed'],
      ['', 'malformed'],
      ['a'.repeat(1_000_000), 'malformed'],
    ])
      expect(await verdict(server, jwt!), jwt!.slice(0, 200)).toBe(reason);
  });

  test('reads a JWT in one spelling only, and never throws', () => {
    const [header, claims] = [encode({ alg: 'ES256' }), encode({ sub: 'a' })];
    const segment = fc.oneof(
      fc.constantFrom(header, claims, 'AAAA', 'AB'),
      fc.string(),
      fc.jsonValue().map((value) => encode(value as object)),
      fc.uint8Array().map((bytes) => Buffer.from(bytes).toString('base64url')),
    );
    const property = fc.property(fc.array(segment, { minLength: 2, maxLength: 4 }), (segments) => {
      const jwt = readJwt(segments.join('.'));
      if (jwt)
        expect(`${jwt.signingInput}.${jwt.signature.toString('base64url')}`).toBe(segments.join('.').trim());
    });
    const examples: [string[]][] = [[[header, claims, 'AAAA']], [[header, claims, 'AB']]];
    fc.assert(property, { seed: 15, numRuns: 2000, examples });
  });

  test('checks the times and the audience, and gives claims for a valid JWT alone', async () => {
    const known = { valid: false, recorded: true, kid: main.key.kid, key_set: main.name };
    const early = await main.sign({ nbf: inSeconds(600) });
    expect(await verify(server, early)).toEqual({ ...known, reason: 'not_yet_valid' });
    for (const claims of [{}, { aud: 'orders-2' }, { aud: ['a', 'b'] }])
      expect(await verify(server, await main.sign(claims), 'orders')).toEqual({
        ...known,
        reason: 'wrong_audience',
      });
  });

  test("keeps to the key sets of its caller's policy", async () => {
    const other = await recordingSet(server);
    const { token: credential } = await newClient(server, ['verify'], { key_sets: [main.name] });
    expect(await verdict(server, await main.sign(), undefined, credential)).toBe('valid');
    const foreign = await other.sign();
    const nothing = { valid: false, reason: 'unknown_key', recorded: false };
    expect(await verify(server, foreign, undefined, credential)).toEqual(nothing);
    await other.set.revoke(other.key);
    expect(await verify(server, foreign, undefined, credential)).toEqual(nothing);
  });

  test('knows a key that was revoked, also once it is destroyed', async () => {
    const { set, key, sign } = await recordingSet(server, { destroy_after: '1s' });
    const jwt = await sign();
    await set.revoke(key, { skip_replacement: true });
    expect(await verify(server, jwt)).toMatchObject({ reason: 'key_revoked', recorded: true });
    await expect.poll(() => set.get(key)).toHaveProperty('destroyed_at');
    expect(await verify(server, jwt)).toMatchObject({ reason: 'key_revoked', recorded: true });
  });

  test('finds the key of a JWT without a kid behind a hundred that wait for their destruction', async () => {
    const set = await TestSet.create(server, { record_jwts: true });
    for (let count = 0; count < 100; count++)
      await set.revoke(await server.admin('POST', 'signing-keys', { key_set: set.name, algorithm: 'ES384' }));
    const { kid } = await server.activeKey({ key_set: set.name, algorithm: 'ES384' });
    const signing_input = `${encode({ alg: 'ES384' })}.${encode({ exp: inSeconds(600) })}`;
    const { signature } = await server.ok('POST', '/api/v1/sign-jws', { key_set: set.name, signing_input });
    expect(await verify(server, `${signing_input}.${signature}`)).toMatchObject({ valid: true, kid });
  });

  test("raises no alarm over a former issuer's JWTs, under an adopted or a published key", async () => {
    const set = await TestSet.create(server, { record_jwts: true, max_ttl: '1h' });
    const [adopted, published] = [newPair(), newPair()];
    const signed = ({ privateKey }: typeof adopted, kid: string, claims: object) =>
      new SignJWT({ ...claims }).setProtectedHeader({ alg: 'ES256', kid }).sign(privateKey);
    await importPair(server.deployment.token, 'former', '0a', adopted);
    await set.post('adopt', { label: 'former', kid: 'adopted' });
    const public_key_pem = published.publicKey.export({ type: 'spki', format: 'pem' });
    await server.admin('POST', 'signing-keys/publish', {
      key_set: set.name,
      kid: 'published',
      public_key_pem,
    });

    const honest = { valid: true, recorded: false };
    expect(await verify(server, await signed(adopted, 'adopted', { exp: inSeconds(3000) }))).toMatchObject(
      honest,
    );
    expect(await verdict(server, await signed(adopted, 'adopted', { exp: inSeconds(4000) }))).toBe(
      'not_recorded',
    );
    const legacy = await signed(published, 'published', { sub: 'legacy' });
    expect(await verify(server, legacy)).toMatchObject(honest);
    await revoke(server, { sub: 'legacy' });
    expect(await verdict(server, legacy)).toBe('revoked');
  });

  test('vouches for nothing of a jws set, which cannot record', async () => {
    const set = await TestSet.create(server, { purpose: 'jws' });
    const { kid } = await set.activeKey();
    expect(await set.patch({ record_jwts: true })).toMatchObject(refusal('invalid_argument', 'record_jwts'));
    const { token: credential } = await newClient(server, ['sign'], { key_sets: [set.name] });
    const input = `${encode({ alg: 'ES256', kid })}.${encode({ exp: inSeconds(60) })}`;
    const request = { key_set: set.name, signing_input: input };
    const { signature } = await server.ok('POST', '/api/v1/sign-jws', request, { credential });
    expect(await verdict(server, `${input}.${signature}`)).toBe('unknown_key');
  });

  test('has a scope of its own, which opens nothing else', async () => {
    const [verifier, others] = [
      await newClient(server, ['verify']),
      await newClient(server, ['sign', 'admin']),
    ];
    const status = async (method: string, path: string, { token: credential }: any) =>
      (await server.rest(method, path, undefined, { credential })).status;
    expect(await status('POST', '/api/v1/verify', others)).toBe(403);
    expect(await status('GET', `${ADMIN}/jwts`, verifier)).toBe(403);
    expect(await status('POST', `${ADMIN}/jwts/revoke`, verifier)).toBe(403);
    expect(await status('POST', '/api/v1/sign', verifier)).toBe(403);
  });

  test('is in the client library', async () => {
    const client = new KeyturnClient({ address: server.addresses.grpc, credential: server.credential });
    onCleanup(() => client.close());
    const { token, kid } = await client.sign({ aud: 'api' }, { keySet: main.name });
    const claims = decodeJwt(token);
    expect(await client.verify(token, { audience: 'api' })).toEqual({
      valid: true,
      claims,
      kid,
      keySet: main.name,
      recorded: true,
    });
    expect(await client.verify(token, { audience: 'x' })).toMatchObject({
      valid: false,
      reason: 'wrong_audience',
    });
    const deepest = `{"__proto__":{"a":null},"a":${'{"a":'.repeat(31)}1${'}'.repeat(31)}}`;
    const odd = (await client.sign(JSON.parse(deepest), { keySet: main.name })).token;
    expect(JSON.stringify((await client.verify(odd)).claims)).toBe(JSON.stringify(decodeJwt(odd)));
    // Either would skip the check of the audience.
    for (const options of [{ aud: 'x' }, { audience: '' }])
      await expect(client.verify(token, options as any)).rejects.toMatchObject({ code: 'invalid_argument' });
  });
});

describe('introspection', () => {
  const PATH = '/api/v1/introspect';
  const ask = (form: string, options?: Parameters<TestServer['rest']>[3]) =>
    server.rest('POST', PATH, form, options);
  function configured(secret: string) {
    const metadata = { issuer: server.url, introspection_endpoint: server.url + PATH };
    const configuration = new oauth.Configuration(metadata, 'gateway', {}, oauth.ClientSecretBasic(secret));
    oauth.allowInsecureRequests(configuration);
    return configuration;
  }

  test('serves openid-client', async () => {
    const configuration = configured((await newClient(server, ['verify'])).token);
    const jwt = await main.sign({ sub: 'ann', scope: 'read', active: false });
    const hint = { token_type_hint: 'access_token' };
    expect(await oauth.tokenIntrospection(configuration, jwt, hint)).toEqual({
      ...decodeJwt(jwt),
      active: true,
      keyturn_key_set: main.name,
    });
    await revoke(server, { jti: jtiOf(jwt) });
    expect(await oauth.tokenIntrospection(configuration, jwt)).toEqual({ active: false });
    await expect(oauth.tokenIntrospection(configured('wrong'), jwt)).rejects.toMatchObject({
      status: 401,
      cause: [{ scheme: 'basic' }],
    });
  });

  test('names the set that signed, whatever the claims say', async () => {
    const claims = {
      iss: 'https://other.example',
      keyturn_key_set: 'other',
      KEYTURN_KEY_SET: 'other',
      Active: 1,
    };
    const jwt = await main.sign(claims);
    const { body } = await ask(`token=${jwt}`);
    expect(body).toMatchObject({ active: true, iss: claims.iss, keyturn_key_set: main.name });
    expect(Object.keys(body).filter((name) => /^(active|keyturn)/i.test(name))).toHaveLength(2);
    expect(await verify(server, jwt)).toMatchObject({ key_set: main.name, claims });
    expect(await verify(server, `${inputOf(jwt)}.AAAA`)).not.toHaveProperty('key_set');
  });

  test('says nothing more of an inactive JWT, whatever the reason', async () => {
    const jwt = await main.sign({ active: true });
    for (const form of ['token=junk', `token=${inputOf(jwt)}.AAAA`, `token=${jwt}&audience=other`]) {
      const { status, text, headers } = await ask(form);
      expect([status, text, headers.get('cache-control')]).toEqual([200, '{"active":false}', 'no-store']);
    }
  });

  test("refuses in OAuth's words", async () => {
    const form = `token=${await main.sign()}`;
    const { token: credential } = await newClient(server, ['read']);
    const refused = (status: number, error: string) => ({ status, body: { error } });
    expect(await ask(form, { credential: null })).toMatchObject(refused(401, 'invalid_client'));
    expect(await ask(form, { credential })).toMatchObject(refused(403, 'insufficient_scope'));
    for (const body of ['', '{"token":"a"}', `${form}&token=b`])
      expect(await ask(body)).toMatchObject(refused(400, 'invalid_request'));
  });
});
