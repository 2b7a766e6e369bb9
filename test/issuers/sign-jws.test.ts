import { createHash } from 'node:crypto';
import { createLocalJWKSet, flattenedVerify } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { PROTOCOLS, clientOf, newCredential } from '../api/clients.js';
import { startWithFaults } from '../api/slow-server.js';
import { commandsFor } from '../cli/support.js';
import { onCleanup, saved } from '../support/cleanup.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';
import { inSeconds, inputOf, refusal, segment, signJws } from './support.js';

const { method } = SigningKeyService;
const ISSUER = 'https://login.example';
const HEADER = { alg: 'ES256' };
const CLAIMS = { iss: ISSUER, sub: 'ada', exp: inSeconds(3600) };
const UNENCODED = { ...HEADER, b64: false, crit: ['b64'] };
const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));

let server: TestServer;
let faults: FaultModule;
let key: any;
/** The credential of a client that may sign with the set `any`. */
let trusted: string;
beforeAll(async () => {
  ({ server, faults } = await startWithFaults(['--hsm-timeout', '60s']));
  await server.admin('PATCH', 'key-sets/default', { issuer: ISSUER });
  key = await server.activeKey();
  await server.admin('POST', 'key-sets', { name: 'any', purpose: 'jws', certificate_subject: 'CN=any' });
  await server.activeKey({ key_set: 'any' });
  trusted = await newCredential(server, 'trusted', { policy: { key_sets: ['any'], rate_limit: 1e6 } });
});

const sign = (signing_input: string) => signJws(server, { signing_input });
const signAny = (request: object, credential = trusted) =>
  signJws(server, { key_set: 'any', ...request }, credential);

async function verifyAny(header: string, payload: string | Buffer, signature: string) {
  const keys = createLocalJWKSet(await server.jwks('any'));
  return Buffer.from((await flattenedVerify({ protected: header, payload, signature }, keys)).payload);
}

test.each(PROTOCOLS)('%s gets the signer, and has exactly its own bytes signed', async (protocol) => {
  const call = clientOf(server, protocol);
  const { body: signer } = await call(method.getSigner);
  expect(signer).toMatchObject({
    kid: key.kid,
    alg: 'ES256',
    public_key: key.public_key,
    refresh_after: '300s',
  });

  const header = `{ "kid": "${key.kid}",\n"alg": "ES256", "tenant": "é" }`;
  const signing_input = inputOf(header, JSON.stringify(CLAIMS, null, 2));
  const { body } = await call(method.signJws, { signing_input });
  expect(body.kid).toBe(key.kid);
  expect((await server.verify(`${signing_input}.${body.signature}`)).payload).toEqual(CLAIMS);

  const parts = {
    key_set: 'any',
    protected_header: segment(UNENCODED),
    payload: EVERY_BYTE.toString('base64'),
  };
  const { signature } = (await call(method.signJws, parts, trusted)).body;
  expect(await verifyAny(parts.protected_header, EVERY_BYTE, signature)).toEqual(EVERY_BYTE);
});

test('SignJws is logged as Sign is, needs the scope, and counts against the policy', async () => {
  const signing_input = inputOf(HEADER, { ...CLAIMS, jti: 'logged' });
  const slow = await newCredential(server, 'slow', { policy: { rate_limit: 0.001, key_sets: ['default'] } });
  await signJws(server, { signing_input }, slow);
  await expect
    .poll(() => server.events('jwt.signed').filter(({ client }) => client === 'slow'))
    .toMatchObject([{ jti: 'logged', sub: 'ada', exp: CLAIMS.exp, kid: key.kid }]);
  expect((await signJws(server, { signing_input }, slow)).code).toBe('resource_exhausted');

  await sign(inputOf(HEADER, { ...CLAIMS, jti: 'refused', exp: 1 }));
  await expect.poll(() => server.events('jwt.refused').map(({ jti }) => jti)).toContain('refused');

  const reader = await newCredential(server, 'reader', { scopes: ['read'] });
  for (const credential of [reader, trusted]) {
    expect((await signJws(server, { signing_input }, credential)).code).toBe('permission_denied');
    expect((await server.rest('GET', '/api/v1/signer', undefined, { credential })).status).toBe(403);
  }
});

describe('a jwt set', () => {
  const [header, payload] = [segment(HEADER), segment(CLAIMS)];
  const withMember = (member: string) => JSON.stringify(CLAIMS).replace('}', `,${member}}`);
  const withBytes = (...bytes: number[]) =>
    Buffer.from(withMember(`"a":"${String.fromCharCode(...bytes)}"`), 'latin1');
  // Its last character has bits to spare, and this sets one.
  const untidy = (text: string) => {
    const tidy = segment(text.padEnd(3 * text.length + 1));
    return tidy.slice(0, -1) + String.fromCharCode(tidy.charCodeAt(tidy.length - 1) + 1);
  };

  test.each([
    ['a digest', createHash('sha256').digest('base64url'), 'a digest is never signed'],
    ['three segments', `${header}.${payload}.`, 'base64url(header).base64url(payload)'],
    ['nothing', '', 'give either'],
    ['no payload', `${header}.`, 'not valid JSON'],
    ['a list as payload', inputOf(HEADER, [CLAIMS]), 'a JSON object'],
    ['a list as header', inputOf([HEADER], CLAIMS), 'a JSON object'],
    ['no exp', inputOf(HEADER, { iss: ISSUER }), '"exp" is missing'],
    ['no iss', inputOf(HEADER, { exp: CLAIMS.exp }), '"iss" must be'],
    ['a claim twice', inputOf(HEADER, withMember('"s\\u0075b":"root"')), '"sub" twice'],
    ['a nested member twice', inputOf(HEADER, withMember('"act":{"a":1,"a":2}')), '"a" twice'],
    [
      'an escaped name',
      inputOf(HEADER, JSON.stringify(CLAIMS).replace('exp', '\\u0065xp')),
      '"exp" has a needless escape',
    ],
    [
      'an exp that starts as a later one',
      inputOf(HEADER, JSON.stringify(CLAIMS).replace('}', '000e-3}')),
      'exponent',
    ],
    ['alg twice', inputOf('{"alg":"none","alg":"ES256"}', CLAIMS), '"alg" twice'],
    ['padding', `${header}.${segment(`${JSON.stringify(CLAIMS)}`.padEnd(100))}==`, 'unpadded base64url'],
    ['a padded header', `${segment('{"alg":"ES256"} ')}==.${payload}`, 'unpadded base64url'],
    ['spare bits', `${header}.${untidy(JSON.stringify(CLAIMS))}`, 'unpadded base64url'],
    ['spare bits in the header', `${untidy('{"alg":"ES256"}')}.${payload}`, 'unpadded base64url'],
    ['plain base64', inputOf(HEADER, withMember('"a":"??????"')).replaceAll('_', '/'), 'unpadded base64url'],
    ['a line break', `${header}.${payload}\n`, 'unpadded base64url'],
    ['a byte-order mark', inputOf(HEADER, `\ufeff${JSON.stringify(CLAIMS)}`), 'UTF-8'],
    ['overlong UTF-8', inputOf(HEADER, withBytes(0xc0, 0xa2)), 'UTF-8'],
    ['a surrogate in UTF-8', inputOf(HEADER, withBytes(0xed, 0xa0, 0x80)), 'UTF-8'],
    ['a header in Latin-1', inputOf(Buffer.from('{"alg":"ES256","a":"é"}', 'latin1'), CLAIMS), 'UTF-8'],
    ['a header past its limit', inputOf({ ...HEADER, a: 'a'.repeat(66_000) }, CLAIMS), 'over the limit'],
    ['no alg', inputOf({}, CLAIMS), 'needs "alg"'],
    ['a list as alg', inputOf({ alg: ['ES256'] }, CLAIMS), 'needs "alg"'],
    ['a number as kid', inputOf({ ...HEADER, kid: 1 }, CLAIMS), 'must be a string'],
    ['a typ that Sign refuses', inputOf({ ...HEADER, typ: 'a\nb' }, CLAIMS), 'media type'],
    ...['none', 'HS256', 'es256', 'ES384', 'RS256'].map((alg) => [
      alg,
      inputOf({ alg }, CLAIMS),
      "the key's is ES256",
    ]),
    ...['ALG', '\u212aid', 'JKU'].map((name) => [
      name,
      inputOf({ ...HEADER, [name]: 'a' }, CLAIMS),
      'could be read as',
    ]),
    ...['jku', 'jwk', 'x5u', 'b64', 'crit', 'zip'].map((name) => [
      name,
      inputOf({ ...HEADER, [name]: null }, CLAIMS),
      `the header has "${name}"`,
    ]),
  ])('refuses %s', async (_what, input, message) => {
    expect(await sign(input)).toEqual(refusal('invalid_argument', message));
  });

  test("signs what other languages' encoders write", async () => {
    const members = String.raw`"\u003c\u002B\u00e9\/\\u0061":"\u0041 \" 10e-1","b":[1.0,1e-05,1.7e+09,1.0E21,true]`;
    expect(await sign(inputOf(HEADER, withMember(members)))).toHaveProperty('signature');
  });

  test('refuses a fixed number that starts as another', async () => {
    const credential = await newCredential(server, 'tenant', { policy: { fixed_claims: { tenant: 120 } } });
    const spelled = (number: string) =>
      signJws(server, { signing_input: inputOf(HEADER, withMember(`"tenant":${number}`)) }, credential);
    expect(await spelled('120.0')).toHaveProperty('signature');
    expect(await spelled('12E1')).toEqual(refusal('invalid_argument', 'exponent'));
  });

  test('refuses a payload as bytes, and a change of purpose', async () => {
    const parts = { protected_header: header, payload };
    expect(await signJws(server, parts)).toEqual(refusal('invalid_argument', 'purpose jws'));
    const { body } = await server.rest('PATCH', '/api/v1/admin/key-sets/default', { purpose: 'jws' });
    expect(body).toEqual(refusal('invalid_argument', 'fixed at creation'));
  });
});

describe('a jws set', () => {
  test.each([
    ['no exp', Buffer.from('{"events":{}}')],
    ['bytes', EVERY_BYTE],
    ['nothing', Buffer.alloc(0)],
    ['its largest payload', Buffer.alloc(1024 * 1024, EVERY_BYTE)],
  ])('signs %s, however it is sent', async (_what, bytes) => {
    const [header, payload] = [segment({ ...HEADER, jku: 'https://a.example' }), segment(bytes)];
    for (const request of [{ signing_input: `${header}.${payload}` }, { protected_header: header, payload }])
      expect((await verifyAny(header, payload, (await signAny(request)).signature)).equals(bytes)).toBe(true);
    const { signature } = await signAny({ protected_header: segment(UNENCODED), payload });
    expect((await verifyAny(segment(UNENCODED), bytes, signature)).equals(bytes)).toBe(true);
  });

  test.each(['RS256', 'PS256', 'EdDSA'])('signs unencoded bytes with %s', async (alg) => {
    const created = await server.admin('POST', 'key-sets', { name: alg.toLowerCase(), purpose: 'jws' });
    const { public_key } = await server.activeKey({ key_set: created.name, algorithm: alg });
    const credential = await newCredential(server, alg, { policy: { key_sets: [created.name] } });
    const header = segment({ ...UNENCODED, alg });
    const request = { key_set: created.name, protected_header: header, payload: segment(EVERY_BYTE) };
    const { signature } = await signAny(request, credential);
    const verified = await flattenedVerify({ protected: header, payload: EVERY_BYTE, signature }, public_key);
    expect(verified.protectedHeader!.alg).toBe(alg);
  });

  test('logs the digest of what it signed', async () => {
    const signing_input = inputOf(HEADER, 'to be found');
    await signAny({ signing_input });
    const digest = createHash('sha256').update(signing_input).digest('hex');
    await expect.poll(() => server.events('jwt.signed').map(({ sha256 }) => sha256)).toContain(digest);
  });

  test.each([
    [{ signing_input: inputOf({ alg: 'none' }, 'a') }, "the key's is ES256"],
    [{ signing_input: `${segment(HEADER)}.YQ==` }, 'unpadded base64url'],
    [{ signing_input: inputOf(UNENCODED, 'a') }, 'in place of signing_input'],
    [{ signing_input: inputOf(HEADER, 'a'), payload: 'YQ' }, 'give either'],
    [{ protected_header: segment({ ...HEADER, b64: false }) }, '"crit" must list it'],
    [{ protected_header: JSON.stringify(HEADER) }, 'unpadded base64url'],
    [{ protected_header: segment(HEADER), payload: 'plain text' }, 'payload must be bytes in base64'],
    [
      { protected_header: segment(HEADER), payload: segment(Buffer.alloc(1024 * 1024 + 1)) },
      'over the limit',
    ],
  ])('refuses bad request %#', async (request, message) => {
    expect(await signAny(request)).toEqual(refusal('invalid_argument', message));
  });

  test.each([
    null,
    { key_sets: ['*'] },
    { key_sets: ['an*'] },
    ...[
      { audiences: ['*'] },
      { subjects: ['*'] },
      { max_ttl: '1h' },
      { fixed_claims: { a: 1 } },
      { allowed_claims: ['a'] },
      { claim_values: { a: ['b'] } },
    ].map((limit) => ({ key_sets: ['any'], ...limit })),
  ])('refuses a client with the policy %j', async (policy) => {
    const credential = await newCredential(server, JSON.stringify(policy), { policy });
    const expected = refusal('permission_denied', 'has purpose jws');
    expect(await signAny({ signing_input: inputOf(HEADER, CLAIMS) }, credential)).toEqual(expected);
    expect((await server.rest('GET', '/api/v1/signer?key_set=any', undefined, { credential })).body).toEqual(
      expected,
    );
  });

  test('signs nothing for Sign or SignBatch', async () => {
    const [request, options] = [{ key_set: 'any', claims: {} }, { credential: trusted }];
    const expected = refusal('failed_precondition', 'only through SignJws');
    expect((await server.rest('POST', '/api/v1/sign', request, options)).body).toEqual(expected);
    const { results } = await server.ok('POST', '/api/v1/sign-batch', { requests: [request] }, options);
    expect(results).toEqual([{ error: expected }]);
  });
});

describe('a kid', () => {
  const STALE = refusal('failed_precondition', 'fetch the signer again');
  async function newSet(key_set: string, settings: object = {}) {
    await server.admin('POST', 'key-sets', { name: key_set, algorithm: 'ES256', ...settings });
    return {
      key_set,
      first: await server.activeKey({ key_set }),
      signWith: (kid?: string, alg = 'ES256') =>
        signJws(server, { key_set, signing_input: inputOf({ alg, kid }, CLAIMS) }),
      refreshAfter: async () =>
        parseInt((await server.ok('GET', `/api/v1/signer?key_set=${key_set}`)).refresh_after),
    };
  }

  test('that is retired, pending, unknown or of another set tells the caller to fetch the signer', async () => {
    const { key_set, first, signWith } = await newSet('plain');
    await server.activeKey({ key_set });
    const pending = await server.admin('POST', 'signing-keys', { key_set });
    for (const kid of [first.kid, pending.kid, 'unknown', '', key.kid])
      expect(await signWith(kid)).toEqual(STALE);
  });

  test('of a retired key signs during the overlap, which keeps it published, until it is revoked', async () => {
    const settings = { signing_overlap: '2m', max_ttl: '2h', expiry_margin: '1m' };
    const { key_set, first, signWith, refreshAfter } = await newSet('overlap', settings);
    expect(await refreshAfter()).toBe(60);
    const second = await server.activeKey({ key_set, algorithm: 'ES384' });
    const tail = async () => {
      const { published_until, retired_at } = await server.admin('GET', `signing-keys/${first.id}`);
      return (Date.parse(published_until) - Date.parse(retired_at)) / 60_000;
    };
    expect(await tail()).toBe(123);
    const { signature } = await signWith(first.kid);
    await server.verify(`${inputOf({ alg: 'ES256', kid: first.kid }, CLAIMS)}.${signature}`, key_set);
    expect((await signWith(first.kid, 'ES384')).code).toBe('invalid_argument');
    expect((await signWith(undefined, 'ES384')).kid).toBe(second.kid);

    await server.admin('PATCH', `key-sets/${key_set}`, { signing_overlap: 0 });
    expect([await signWith(first.kid), await tail()]).toEqual([STALE, 123]);
    await server.admin('PATCH', `key-sets/${key_set}`, { signing_overlap: '1h', max_ttl: '3h' });
    expect([(await signWith(first.kid)).kid, await tail()]).toEqual([first.kid, 241]);
    await server.admin('POST', `signing-keys/${first.id}/revoke`, {});
    expect(await signWith(first.kid)).toEqual(STALE);
  });

  test('stops signing when the overlap has passed', async () => {
    const { key_set, first, signWith } = await newSet('brief', { signing_overlap: 1 });
    await server.activeKey({ key_set });
    await expect.poll(() => signWith(first.kid)).toEqual(STALE);
  });

  test('is to be fetched again when a rotation is due', async () => {
    const { key_set, refreshAfter } = await newSet('due', { jwks_max_age: '1h', publish_delay: '1h' });
    await server.admin('POST', 'signing-keys/rotate', { key_set });
    await expect.poll(refreshAfter).toBeLessThan(3600);
    expect(await refreshAfter()).toBeGreaterThan(3000);
  });

  test('that is revoked while the token signs gets no signature', async () => {
    const { key_set, first, signWith } = await newSet('revoked', { signing_overlap: '1h' });
    await server.admin('POST', 'signing-keys', { key_set });
    faults.pause('C_Sign');
    const call = signWith(first.kid);
    await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
    await server.admin('POST', `signing-keys/${first.id}/revoke`, {});
    faults.resume('C_Sign');
    expect(await call).toEqual(STALE);
  });
});

test('a client that gains a limit while the token signs gets no signature of a jws set', async () => {
  const credential = await newCredential(server, 'limited', { policy: { key_sets: ['any'] } });
  faults.pause('C_Sign');
  const call = signAny({ signing_input: inputOf(HEADER, 'a') }, credential);
  await expect.poll(() => faults.stopped('C_Sign')).toBeGreaterThan(0);
  await server.admin('PATCH', 'clients/limited', { policy: { subjects: ['a'] } });
  faults.resume('C_Sign');
  expect((await call).code).toBe('permission_denied');
});

test('the client library has the signer, the JWKS and both forms of input', async () => {
  const client = new KeyturnClient({ address: server.addresses.grpc, credential: trusted });
  onCleanup(() => client.close());
  const options = { keySet: 'any' };
  const { keys } = await server.jwks('any');
  const { kid } = keys[0];
  expect(await client.getJwks(options)).toEqual({ keys });
  expect(
    (await server.ok('GET', '/api/v1/signer?key_set=any', undefined, { credential: trusted })).public_key,
  ).toEqual(keys[0]);
  expect(await client.getSigner(options)).toEqual({
    kid,
    alg: 'ES256',
    publicKey: keys[0],
    refreshAfter: 300,
  });
  for (const input of [inputOf(HEADER, 'a'), Buffer.from(inputOf(HEADER, 'a'))]) {
    const { signature } = await client.signJws(input, options);
    expect(String(await verifyAny(segment(HEADER), segment('a'), signature))).toBe('a');
  }
  const signed = await client.signJws({ protectedHeader: segment(UNENCODED), payload: EVERY_BYTE }, options);
  expect([signed.kid, await verifyAny(segment(UNENCODED), EVERY_BYTE, signed.signature)]).toEqual([
    kid,
    EVERY_BYTE,
  ]);
  for (const [input, given] of [[1], [{ protectedHeader: 'a', payload: 'b' }], ['a.b', { ttl: 1 }]] as any[])
    await expect(client.signJws(input, given)).rejects.toMatchObject({ code: 'invalid_argument' });
});

test('the command line shows the signer, and prints whole and detached JWSs', async () => {
  const { cli, ok } = commandsFor(server);
  expect(await ok(['signer'])).toContain(key.kid);
  const file = saved(Buffer.from(`\ufeff${inputOf(HEADER, CLAIMS)}\r\n`, 'utf16le'));
  expect((await server.verify((await ok(['sign-jws', file])).trim())).payload).toEqual(CLAIMS);

  const args = ['sign-jws', '--key-set', 'any', '--header', '{"b64":false,"crit":["b64"]}'];
  const options = { input: EVERY_BYTE, env: { KEYTURN_TOKEN: trusted } };
  const [header, payload, signature] = (await ok([...args, '--detached'], options)).trim().split('.');
  expect([payload, await verifyAny(header, EVERY_BYTE, signature)]).toEqual(['', EVERY_BYTE]);
  expect((await cli(args, options)).stderr).toContain('pass --detached');
});
