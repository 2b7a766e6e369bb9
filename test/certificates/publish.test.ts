import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { SignJWT, calculateJwkThumbprint } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { TestSet, refusal, secondsBetween } from '../lifecycle/support.js';
import { certificate } from '../support/certificates.js';
import { startServer, type TestServer } from '../support/server.js';
import { KEYS } from './support.js';

const ec = (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve });
const rsa = (modulusLength = 2048) => generateKeyPairSync('rsa', { modulusLength });
const pem = (key: KeyObject, type = key.type === 'public' ? 'spki' : 'pkcs8') =>
  key.export({ type: type as 'spki', format: 'pem' }) as string;
const jwk = (key: KeyObject) => key.export({ format: 'jwk' });

let server: TestServer;
beforeAll(async () => void (server = await startServer()));

const publish = (set: TestSet, request: object) =>
  server.rest('POST', `${KEYS}/publish`, { key_set: set.name, ...request });

test("the old issuer's JWTs verify under a published key, which never signs", async () => {
  const set = await TestSet.create(server, { destroy_after: 1 });
  const active = await set.activeKey();
  const { publicKey, privateKey } = rsa();
  const jwt = await new SignJWT({}).setProtectedHeader({ alg: 'PS384', kid: 'old/1' }).sign(privateKey);
  const public_key_pem = `\ufeffthe old key\r\n${pem(publicKey, 'pkcs1').replaceAll('\n', '\r\n')}`;
  const published_until = '2099-01-01T00:00:00Z';
  const { status, body: key } = await publish(set, {
    public_key_pem,
    kid: 'old/1',
    algorithm: 'PS384',
    published_until,
  });
  expect([status, key]).toMatchObject([
    201,
    { state: 'RETIRED', verify_only: true, adopted: false, published_until, public_key_pem: pem(publicKey) },
  ]);
  expect(key).not.toHaveProperty('ready_at');
  await server.verify(jwt, set.name);

  const csr = await server.rest('POST', `${KEYS}/${key.id}/csr`, { subject: 'CN=a' });
  for (const answer of [await set.activate(key, { force: true }), csr])
    expect(answer).toMatchObject(refusal('failed_precondition', 'only verifies'));
  await set.revoke(active);
  await expect.poll(async () => (await set.sign()).kid).not.toBe(key.kid);

  expect((await set.revoke(key)).body).toMatchObject({ state: 'REVOKED', verify_only: true });
  await expect(server.verify(jwt, set.name)).rejects.toThrow('no applicable key');
  expect(await publish(set, { public_key_pem })).toMatchObject(refusal('already_exists', 'revoked'));
  await expect.poll(() => set.get(active)).toHaveProperty('destroyed_at');
  const about = (await set.events()).filter(({ target }) => target === key.id);
  expect(about.map(({ action }) => action)).toEqual(['key.published', 'key.retired', 'key.revoked']);
  expect(server.logs.filter(({ key_id }) => key_id === key.id)).toEqual([]);
});

test('a JWK brings its kid and alg, a certificate is kept, and each leaves when its time is up', async () => {
  const set = await TestSet.create(server);
  const named = { ...jwk(rsa().publicKey), kid: 'from-jwk', alg: 'RS512' };
  const { body: first } = await publish(set, { public_key: { ...named, key_ops: ['verify'] } });
  expect(first.public_key).toEqual({ ...named, use: 'sig' });
  expect(secondsBetween(first.retired_at, first.published_until)).toBe(86_700);

  const { cert } = certificate('old');
  const { body: second } = await publish(set, {
    public_key_pem: cert,
    published_until: new Date(Date.now() + 3000),
  });
  expect(second).toMatchObject({
    certificate_pem: cert,
    kid: await calculateJwkThumbprint(second.public_key),
  });
  await expect.poll(() => set.kids()).toEqual(['from-jwk']);
  expect(await set.stateOf(second)).toBe('EXPIRED');

  const marked = generateKeyPairSync('rsa-pss', { modulusLength: 2048 }).publicKey;
  expect((await publish(set, { public_key_pem: pem(marked), algorithm: 'PS256' })).status).toBe(201);
});

test('private material is refused, and is nowhere afterwards', async () => {
  const set = await TestSet.create(server);
  const { publicKey, privateKey } = ec();
  const texts = [pem(privateKey), pem(privateKey, 'sec1'), pem(publicKey) + pem(privateKey)];
  const requests = [...texts.map((public_key_pem) => ({ public_key_pem })), { public_key: jwk(privateKey) }];
  let seen = '';
  for (const request of [...requests, { public_key: { kty: 'oct', k: jwk(privateKey).d } }]) {
    const answer = await publish(set, request);
    expect(answer).toMatchObject(refusal('invalid_argument', 'holds a private key'));
    seen += answer.text;
  }
  const disguised = pem(privateKey).replaceAll('PRIVATE', 'PUBLIC');
  expect(await publish(set, { public_key_pem: disguised })).toMatchObject(
    refusal('invalid_argument', 'no public key'),
  );
  expect(await set.keys()).toEqual([]);
  const { database } = server.deployment;
  seen +=
    JSON.stringify(server.logs) +
    readFileSync(database, 'latin1') +
    readFileSync(`${database}-wal`, 'latin1');
  for (const secret of [jwk(privateKey).d!, texts[0]!.split('\n')[1]!]) expect(seen).not.toContain(secret);
});

const good = pem(ec().publicKey);
test.each([
  ['nothing', {}, 'either public_key_pem or public_key'],
  ['both forms', { public_key_pem: good, public_key: {} }, 'either'],
  ['no PEM', { public_key_pem: 'ssh-rsa AAAA' }, 'is not PEM'],
  ['half a PEM', { public_key_pem: good.slice(0, 90) }, 'damaged'],
  ['two keys', { public_key_pem: good + good }, 'several keys'],
  ['a weak key', { public_key_pem: pem(rsa(1024).publicKey) }, 'weak'],
  ['another curve', { public_key_pem: pem(ec('secp256k1').publicKey) }, 'unsupported type'],
  ['a point off its curve', { public_key: { ...jwk(ec().publicKey), x: jwk(ec().publicKey).x } }, 'damaged'],
  [
    'an ML-DSA key that is no text',
    { public_key: { kty: 'AKP', alg: 'ML-DSA-44', pub: { length: 1312 } } },
    'damaged',
  ],
  [
    'an RSA-PSS key, without its algorithm',
    { public_key_pem: pem(generateKeyPairSync('rsa-pss', { modulusLength: 2048 }).publicKey) },
    'PS256',
  ],
  ['a JWKS', { public_key: { keys: [] } }, 'whole JWKS'],
  ['a key for encryption', { public_key: { ...jwk(ec().publicKey), use: 'enc' } }, 'not for signatures'],
  ['the wrong algorithm', { public_key_pem: good, algorithm: 'RS256' }, 'does not fit'],
  ['a time gone by', { public_key_pem: good, published_until: '2020-01-01T00:00:00Z' }, 'in the future'],
  ['a kid with a line break', { public_key_pem: good, kid: 'a\nb' }, 'control character'],
])('%s is refused', async (_, request, cause) => {
  const set = await TestSet.create(server);
  expect((await publish(set, request)).body.message).toContain(cause);
  expect(await set.keys()).toEqual([]);
});
