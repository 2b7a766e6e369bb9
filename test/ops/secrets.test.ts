import { generateKeyPairSync, generatePrimeSync, randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { newCredential } from '../../src/callers/credentials.js';
import { redact } from '../../src/core/secrets.js';
import { segment } from '../issuers/support.js';
import { listed, recordingSet, startVerifying, unique } from '../ledger/support.js';
import { ADMIN, refusal } from '../lifecycle/support.js';
import { raw } from '../store/support.js';
import type { TestServer } from '../support/server.js';

const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
const pem = privateKey.export({ type: 'pkcs8', format: 'pem' }) as string;
const der = privateKey.export({ type: 'sec1', format: 'der' }).toString('base64');
const jwk = privateKey.export({ format: 'jwk' });
const credential = newCredential();
const signature = randomBytes(64).toString('base64url');
const jwt = `${segment({ alg: 'ES256', typ: 'JWT' })}.${segment({ sub: 'ann' })}.${signature}`;
const broken = (text: string, width: number, gap: string) =>
  text.match(new RegExp(`.{1,${width}}`, 'g'))!.join(gap);

/** Each with a piece that must be found nowhere afterwards. */
const SECRETS: [string, string, string][] = [
  ['a credential', credential, credential.slice(-16)],
  ['a credential over two lines', broken(credential, 30, '\n'), credential.slice(-16)],
  ['a credential split by a space', broken(credential, 23, ' '), credential.slice(-16)],
  ['a credential for Basic', `Basic ${btoa(`a:${credential}`)}`, btoa(`a:${credential}`).slice(20, 40)],
  ['a JWT continued with backslashes', broken(jwt, 32, '\\\n'), jwt.slice(96, 128)],
  ['a PEM from a URL', encodeURIComponent(pem), encodeURIComponent(pem).slice(110, 130)],
  ['a password in a query', 'postgres://db.example/keyturn?password=hunter3-pw', 'hunter3-pw'],
  ['a JWT', jwt, signature.slice(0, 16)],
  ['a JWT in lines', broken(jwt, 32, '\r\n'), jwt.slice(96, 128)],
  ['a JWT broken at its dots', jwt.replaceAll('.', '\n  .'), signature.slice(0, 16)],
  ['a JWT whose line breaks became spaces', broken(jwt, 32, ' '), jwt.slice(96, 128)],
  ['a PEM', pem, pem.split('\n')[2]!.slice(0, 16)],
  ['a PEM on one line', pem.replaceAll('\n', '\\n'), pem.split('\n')[2]!.slice(0, 16)],
  ['a PEM in base64', btoa(pem), btoa(pem).slice(120, 140)],
  ['a bare private key', der, der.slice(20, 40)],
  ['a private JWK', JSON.stringify(jwk), jwk.d!],
  ['a PIN', 'pkcs11:object=a?module-path=/m.so&pin-value=s3cret-pin', 's3cret-pin'],
  ['a password', 'postgres://keyturn:hunter2-pw@db.example/keyturn', 'hunter2-pw'],
];

let server: TestServer;
let main: Awaited<ReturnType<typeof recordingSet>>;
beforeAll(async () => {
  server = await startVerifying();
  main = await recordingSet(server);
});

const newPublicKey = () => generateKeyPairSync('ed25519').publicKey.export({ format: 'jwk' });
const post = (path: string, body: object) => server.rest('POST', `${ADMIN}/${path}`, body);

async function allThatIsKept() {
  const tables = [
    'clients',
    'key_sets',
    'signing_keys',
    'audit_events',
    'jwts',
    'jwt_sources',
    'jwt_revocations',
  ];
  const rows = await Promise.all(
    tables.map((table) => raw(server.deployment.database, `select * from ${table}`)),
  );
  const last = unique('last');
  await main.sign({ sub: last });
  await expect.poll(() => server.logs.some(({ sub }) => sub === last)).toBe(true);
  return JSON.stringify([rows, server.logs, await server.jwks(main.name)]);
}

test.each(SECRETS)('%s reaches neither the database, the log nor the JWKS', async (_, secret, piece) => {
  const client = (fields: object) => post('clients', { name: unique('client'), scopes: ['sign'], ...fields });
  const refused = await Promise.all([
    client({ name: secret }),
    client({ certificate_name: secret }),
    client({ identity: { issuer: 'https://ci.example', subject: secret } }),
    client({ identity: { issuer: secret, subject: 'job' } }),
    client({ policy: { subjects: [secret] } }),
    client({ policy: { fixed_claims: { a: [secret] } } }),
    client({ policy: { claim_values: { [secret]: ['a'] } } }),
    main.set.patch({ issuer: secret }),
    main.set.patch({ certificate_subject: `CN=${secret}` }),
    main.set.post('adopt', { label: secret }),
    main.set.post('adopt', { uri: secret }),
    post('key-sets', { name: secret }),
    post('signing-keys/publish', { key_set: main.name, kid: secret, public_key: newPublicKey() }),
    post('signing-keys/publish', { key_set: main.name, public_key: { ...newPublicKey(), kid: secret } }),
    server.rest('GET', `${ADMIN}/clients/${encodeURIComponent(secret)}`),
    server.rest('POST', '/api/v1/sign', { claims: { [`${secret}`]: -0.5, exp: 1 }, key_set: secret }),
  ]);
  for (const { status, text } of refused) {
    expect(status, text).toBeGreaterThanOrEqual(400);
    expect(text).not.toContain(piece);
  }

  // An incident must not wait for a better reason, and a subject must stay revocable.
  const reason = `leaked: ${secret}`;
  expect((await main.set.revoke(await main.set.create(), { reason })).status).toBe(200);
  await main.sign({ sub: secret, jti: secret, aud: secret });
  expect(await listed(server, { sub: secret })).toHaveLength(1);
  expect((await post('jwts/revoke', { sub: secret, reason })).body).toEqual({ revoked: 1 });
  expect(await allThatIsKept()).not.toContain(piece);
});

test('a refusal names the field and the kind, and a private JWK is known as an object too', async () => {
  expect(await post('clients', { name: credential, scopes: ['sign'] })).toMatchObject(
    refusal('invalid_argument', 'name holds what looks like a credential'),
  );
  expect(
    await post('clients', { name: 'a', scopes: ['sign'], policy: { fixed_claims: { cnf: { jwk } } } }),
  ).toMatchObject(refusal('invalid_argument', 'policy.fixed_claims holds what looks like a private key'));
});

test('a client that was stored under such a name can still be limited and deleted, unseen', async () => {
  const [{ id }, name] = [
    await server.admin('POST', 'clients', { name: 'old', scopes: ['sign'] }),
    newCredential(),
  ];
  await raw(server.deployment.database, `update clients set name = '${name}' where id = '${id}'`);
  await server.admin('PATCH', `clients/${id}`, { policy: { rate_limit: 1 } });
  await server.admin('DELETE', `clients/${id}`);
  expect(await allThatIsKept()).not.toContain(name);
});

test('texts that only resemble a secret are left alone', () => {
  const publicPem = generateKeyPairSync('rsa', { modulusLength: 2048 }).publicKey.export({
    type: 'spki',
    format: 'pem',
  });
  for (const text of [
    'https://id.example:8443/users/ann@example.com',
    'https://[2001:db8::1]/@ann',
    'repo:shop/cart:ref:refs/heads/main@v1',
    'give pin-source, not pin-value',
    'it should have a line -----BEGIN PRIVATE KEY-----',
    'kt_team Payments-Production-Europe-West-1-Blue-Green',
    segment({ state: 'no second part' }),
    JSON.stringify(newPublicKey()),
    publicPem as string,
  ])
    expect(redact(text)).toBe(text);
});

test('a JWT is hidden wherever and however it is broken, and hiding twice changes nothing', () => {
  const gap = fc.constantFrom('\n', '\r\n', '\n    ', '\n> ', '\\n', '%0A');
  const property = fc.property(
    fc.integer({ min: 4, max: 80 }),
    gap,
    fc.string(),
    (width, between, before) => {
      const hidden = redact(`${before} ${broken(jwt, width, between)}, and so on`);
      expect(hidden).toBe(`${before} [hidden], and so on`);
      expect(redact(hidden)).toBe(hidden);
    },
  );
  fc.assert(property, { seed: 19 });
});

// A pattern that backtracks would not end within the life of the machine.
test('no text makes the search go on for ever', () => {
  const starts = [jwt.slice(0, 20), 'kt_', credential, der.slice(0, 64), '"d":"', 'a://b:', pem.slice(0, 92)];
  for (const start of starts) {
    for (const piece of ['\n', ' \n', '\r\n', '%0A', '\\n', '\\\n', ' ', 'a\n', 'a ', '\n>', start]) {
      const text = `${start}${piece.repeat(2000)}!`;
      expect(redact(`before ${text}`)).toMatch(/^before /);
    }
  }
});

const hex = (text: string) => Buffer.from(text, 'hex').toString('base64url');
const edwards = (x: string) => ({ kty: 'OKP', crv: 'Ed25519', x: hex(x) });
const rsa = (modulus: bigint) => ({ kty: 'RSA', e: 'AQAB', n: hex(modulus.toString(16)) });

test.each<[string, () => object, string]>([
  ['the neutral point', () => edwards('01'.padEnd(64, '0')), 'small order'],
  ['a point of order 2', () => edwards(`ec${'ff'.repeat(30)}7f`), 'small order'],
  ['a point of order 4', () => edwards('0'.repeat(64)), 'small order'],
  [
    'a point of order 8',
    () => edwards('26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05'),
    'small order',
  ],
  ['the neutral point with a sign', () => edwards(`01${'00'.repeat(30)}80`), 'one encoding'],
  ['the neutral point plus p', () => edwards(`ee${'ff'.repeat(30)}7f`), 'one encoding'],
  ['an even modulus', () => rsa(2n ** 2048n - 2n), 'factor 2'],
  ['a prime modulus', () => rsa(generatePrimeSync(2048, { bigint: true })), 'is a prime'],
])('Publish refuses %s, for which no secret is needed to sign', async (_, key, message) => {
  expect(await post('signing-keys/publish', { public_key: key() })).toMatchObject(
    refusal('failed_precondition', message),
  );
});
