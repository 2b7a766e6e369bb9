import { generateKeyPairSync, type KeyPairKeyObjectResult as Pair } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { SignJWT, calculateJwkThumbprint } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { saved } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { deploy, startServer, type Deployment, type TestServer } from '../support/server.js';
import { generatePair, importPair, pinOf, pkcs11Tool } from '../support/token-tools.js';
import { TestSet, WARNING, refusal, secondsBetween } from './support.js';

const rsa = (modulusLength: number, publicExponent?: number) =>
  generateKeyPairSync('rsa', { modulusLength, publicExponent });
const ec = (namedCurve = 'P-256') => generateKeyPairSync('ec', { namedCurve });
const pairs = { current: rsa(2048), former: ec() };

let deployment: Deployment;
let server: TestServer;

beforeAll(async () => {
  deployment = await deploy();
  const { token } = deployment;
  await importPair(token, 'current', '01', pairs.current);
  await importPair(token, 'former', '02', pairs.former);
  await importPair(token, 'short', '03', rsa(1024));
  await importPair(token, 'exponent', '04', rsa(2048, 3));
  await importPair(token, 'koblitz', '05', ec('secp256k1'));
  await generatePair(token, 'twin', '06');
  await generatePair(token, 'twin', 'ab07', 'EC:secp384r1');
  await generatePair(token, 'édition 2', '08', 'EC:edwards25519');
  await generatePair(token, 'extractable', '09', 'EC:prime256v1', '--extractable');
  for (const [label, id] of Object.entries({ lonely: '0a', mismatched: '0b' })) {
    await generatePair(token, label, id);
    await pkcs11Tool(token, '--delete-object', '--type', 'pubkey', '--id', id);
  }
  const stranger = saved(ec().publicKey.export({ type: 'spki', format: 'der' }));
  await pkcs11Tool(
    token,
    '--write-object',
    stranger,
    '--type',
    'pubkey',
    '--label',
    'mismatched',
    '--id',
    '0b',
  );
  const script = fileURLToPath(new URL('make-readable-key.mjs', import.meta.url));
  const made = await run(process.execPath, [script, token.uri.modulePath], {
    env: { ...token.env, PIN: pinOf(token) },
  });
  expect(made).toMatchObject({ code: 0 });
  server = await startServer({ deployment });
});

test('JWTs from before the move verify under their old kids, and the former key never signs again', async () => {
  const issue = (alg: string, kid: string, { privateKey }: Pair) =>
    new SignJWT({}).setProtectedHeader({ alg, kid }).setExpirationTime('1h').sign(privateKey);
  const jwts = [
    await issue('PS256', 'prod/2024 #2', pairs.current),
    await issue('ES256', '2023', pairs.former),
  ];
  const set = await TestSet.create(server);
  const current = await set.post('adopt', { label: 'current', kid: 'prod/2024 #2', algorithm: 'PS256' });
  expect(current).toMatchObject({ status: 201, body: { state: 'PENDING', adopted: true, object_id: '01' } });
  expect((await set.activate(current.body)).headers.get(WARNING)).toBeNull();
  const { body: former } = await set.post('adopt', { object_id: '02', kid: '2023', retired: true });
  expect([former.state, secondsBetween(former.retired_at, former.published_until)]).toEqual([
    'RETIRED',
    86_700,
  ]);

  const signed = await set.sign();
  expect(signed.kid).toBe('prod/2024 #2');
  for (const jwt of [...jwts, signed.token])
    expect((await server.verify(jwt, set.name)).payload).toHaveProperty('exp');
  expect((await set.rotate()).adopted).toBe(false);
  expect((await set.events()).filter(({ action }) => action === 'key.adopted')).toHaveLength(2);
});

test('pairs from pkcs11-tool are named by their thumbprints; passing over one draws a warning', async () => {
  const set = await TestSet.create(server);
  const { body: first } = await set.post('adopt', { label: 'twin', object_id: 'AB07' });
  const { body: second } = await set.post('adopt', { label: 'édition 2' });
  expect([first.public_key.alg, second.public_key.alg]).toEqual(['ES384', 'EdDSA']);
  expect(first.kid).toBe(await calculateJwkThumbprint(first.public_key));
  expect((await set.activate(second)).headers.get(WARNING)).toContain(`${first.id} is still pending`);
  await server.verify((await set.sign()).token, set.name);

  const exposed = await set.post('adopt', { label: 'extractable' });
  expect(exposed.headers.get(WARNING)).toContain('extractable');
  await set.revoke(exposed.body);
});

test.each([
  [{}, 'invalid_argument', 'label or the object_id'],
  [{ object_id: 'xyz' }, 'invalid_argument', 'hex'],
  [{ label: 'absent' }, 'not_found', '"absent"'],
  [{ label: 'short' }, 'failed_precondition', 'RSA of 1024 bits'],
  [{ label: 'exponent' }, 'failed_precondition', 'exponent is 3'],
  [{ label: 'readable' }, 'failed_precondition', 'not sensitive'],
  [{ label: 'koblitz' }, 'failed_precondition', 'unsupported type'],
  [{ label: 'twin' }, 'failed_precondition', /ambiguous.*ab07/],
  [{ label: 'lonely' }, 'failed_precondition', 'no public key'],
  [{ label: 'mismatched' }, 'failed_precondition', 'does not match'],
  [{ object_id: '06', algorithm: 'RS256' }, 'invalid_argument', 'does not fit'],
  [{ object_id: '06', kid: 'a\nb' }, 'invalid_argument', 'control character'],
  [{ object_id: '06', kid: '2025 ' }, 'invalid_argument', 'ends with a space'],
  [{ object_id: '06', kid: '2023' }, 'already_exists', 'kid "2023" already names'],
  [{ label: 'current', kid: 'another' }, 'already_exists', /already known.*active/],
  [{ label: 'extractable' }, 'already_exists', /already known.*revoked/],
])('adopting %j is refused with %s', async (request, code, message) => {
  const set = await TestSet.create(server);
  expect(await set.post('adopt', request)).toMatchObject(refusal(code, message));
  expect(await set.keys()).toEqual([]);
});

test('after the database is lost, adopting its keys brings back the same JWKS', async () => {
  const retired = await server.activeKey({ algorithm: 'RS384' });
  const before = await server.sign();
  const active = await server.activeKey();
  const jwks = await server.jwks();
  await server.stop();

  server = await startServer({ deployment: await deploy({ token: deployment.token }) });
  const adopt = (request: object) => server.admin('POST', 'signing-keys/adopt', request);
  await adopt({ object_id: retired.object_id, algorithm: 'RS384', retired: true });
  const { id } = await adopt({ label: `keyturn-${active.object_id}` });
  await server.admin('POST', `signing-keys/${id}/activate`);
  expect(await server.jwks()).toEqual(jwks);
  for (const { token } of [before, await server.sign()]) await server.verify(token);
});
