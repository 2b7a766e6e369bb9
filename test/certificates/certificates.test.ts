import { X509Certificate, createHash, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { decodeProtectedHeader, importX509, jwtVerify } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { PROTOCOLS, clientOf } from '../api/clients.js';
import { ADMIN, TestSet, WARNING, refusal } from '../lifecycle/support.js';
import { saved } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { startServer, type TestServer } from '../support/server.js';
import { pkcs11Tool } from '../support/token-tools.js';
import { Authority, KEYS, attach, openssl } from './support.js';

const HEADERS = ['x5t', 'x5t#S256', 'x5c'];
const PAST = ['-startdate', '20200101000000Z', '-enddate', '20210101000000Z'];

let server: TestServer;
let root: Authority;
let issuing: Authority;

beforeAll(async () => {
  root = new Authority('root');
  issuing = new Authority('issuing', root);
  server = await startServer();
});

const csr = ({ id }: any, request: object = {}) => server.rest('POST', `${KEYS}/${id}/csr`, request);
const certified = async (key: any) => (await attach(server, key, await root.certify(server, key))).body;

async function secondsLeft({ name }: TestSet) {
  const { text } = await server.rest('GET', '/metrics');
  return Number(text.split(`keyturn_certificate_expiry_seconds{key_set="${name}"} `)[1]!.split('\n')[0]);
}

function membersOf(...pems: string[]) {
  const ders = pems.map((pem) => new X509Certificate(pem).raw);
  const print = (hash: string) => createHash(hash).update(ders[0]!).digest('base64url');
  return { x5c: ders.map((der) => der.toString('base64')), x5t: print('sha1'), 'x5t#S256': print('sha256') };
}

test.each([
  ...['256', '384', '512'].flatMap((bits) => [
    [`RS${bits}`, `sha${bits}WithRSAEncryption`],
    [`PS${bits}`, `mgf1 with sha${bits}`],
    [`ES${bits}`, `ecdsa-with-SHA${bits}`],
  ]),
  ['EdDSA', 'Signature Algorithm: ED25519'],
  ['Ed25519', 'Signature Algorithm: ED25519'],
])('openssl verifies the certificate and the CSR of an %s key', async (algorithm, signature) => {
  const settings = {
    algorithm,
    certificate_subject: 'CN=signer, O=Müller\\, Inc.',
    certificate_headers: HEADERS,
  };
  const set = await TestSet.create(server, settings);
  const key = await set.create();
  const file = saved(key.certificate_pem);
  expect(openssl('verify -check_ss_sig -CAfile', file, file)).toContain('OK');
  const text = openssl('x509 -text -noout -nameopt utf8 -in', file);
  for (const part of [signature, 'CN=signer, O=Müller, Inc.', 'CA:FALSE', 'Dec 31 23:59:59 9999'])
    expect(text).toContain(part);
  expect(openssl('x509 -pubkey -noout -in', file)).toBe(key.public_key_pem);

  // Its exit code is 0 even for a bad signature.
  const request = await run('openssl', ['req', '-verify', '-noout', '-pubkey'], {
    input: (await csr(key)).body.csr_pem,
  });
  expect(request).toMatchObject({ stdout: key.public_key_pem, stderr: expect.stringContaining('verify OK') });

  await set.activate(key);
  const { token } = await set.sign({ typ: 'at+jwt' });
  const members = membersOf(key.certificate_pem);
  expect(decodeProtectedHeader(token)).toEqual({ alg: algorithm, kid: key.kid, typ: 'at+jwt', ...members });
  await jwtVerify(token, await importX509(key.certificate_pem, algorithm));
  expect(key.public_key).toMatchObject(members);
  expect((await server.jwks(set.name)).keys).toEqual([key.public_key]);
});

test.each(PROTOCOLS.filter((name) => !/rest/i.test(name)))(
  '%s makes a CSR, sets a chain and publishes',
  async (protocol) => {
    const [call, { method }, set] = [
      clientOf(server, protocol),
      SigningKeyService,
      await TestSet.create(server),
    ];
    const { id } = await set.create();
    const certificate_pem = root.issue((await call(method.createCsr, { id, subject: 'CN=a' })).body.csr_pem);
    expect((await call(method.setCertificate, { id, certificate_pem })).body).toMatchObject({
      certificate_pem,
    });
    const { 'x5t#S256': x5t_s256, ...members } = membersOf(certificate_pem);
    expect((await call(method.getJwks, { key_set: set.name })).body.keys).toMatchObject([
      { ...members, x5t_s256 },
    ]);
    const public_key = generateKeyPairSync('ed25519').publicKey.export({ format: 'jwk' });
    expect((await call(method.publish, { key_set: set.name, public_key })).body).toMatchObject({
      public_key,
      verify_only: true,
    });
  },
);

test('requests that come together get their own CSRs, from a thread that ends and starts again', async () => {
  const key = await (await TestSet.create(server)).create();
  const threads = () => readdirSync(`/proc/${server.process.pid}/task`);
  for (let round = 0; round < 2; round++) {
    const subjects = ['CN=a', 'CN=b', 'CN=c'];
    const answers = await Promise.all(subjects.map((subject) => csr(key, { subject })));
    const busy = threads();
    const read = answers.map(({ body }) =>
      openssl('req -noout -subject -nameopt utf8 -in', saved(body.csr_pem)),
    );
    expect(read).toEqual(subjects.map((subject) => `subject=${subject}\n`));
    await expect.poll(() => threads().length).toBeLessThan(busy.length);
  }
});

test('a key without a certificate shows its PEM, and no empty member', async () => {
  const key = await (await TestSet.create(server)).create();
  expect(Object.keys(key.public_key).sort()).toEqual(['alg', 'crv', 'kid', 'kty', 'use', 'x', 'y']);
  expect(key).not.toHaveProperty('certificate_pem');
  expect(key.public_key).toMatchObject(createPublicKey(key.public_key_pem).export({ format: 'jwk' }));
});

test("a CA's chain reads the same however it was saved, and is audited, measured and kept", async () => {
  const set = await TestSet.create(server);
  const key = await set.activeKey();
  const chain = [await issuing.certify(server, key), issuing.pem, root.pem];
  const pasted = `\ufeffsubject=signer\r\n${chain.join('issuer: next\n').replaceAll('\n', '\r\n  ')}`;
  const { body, headers } = await attach(server, key, pasted);
  expect([body.certificate_pem, headers.get(WARNING)]).toEqual([chain.join(''), null]);
  expect((await server.jwks(set.name)).keys).toMatchObject([membersOf(...chain)]);
  expect(Object.keys(decodeProtectedHeader((await set.sign()).token))).toEqual(['alg', 'kid', 'typ']);

  await attach(server, key, chain.join(''));
  expect((await set.events()).slice(-2)).toMatchObject([
    { action: 'key.csr_created', target: key.id, details: { subject: 'CN=signer' } },
    { action: 'key.certificate_set', details: { 'x5t#S256': membersOf(...chain)['x5t#S256'] } },
  ]);
  expect((await secondsLeft(set)) / 86_400).toBeCloseTo(10, 1);

  server = await server.restart();
  expect((await server.admin('GET', `signing-keys/${key.id}`)).certificate_pem).toBe(chain.join(''));
});

test('a chain is refused with the cause, and nothing changes', async () => {
  const set = await TestSet.create(server);
  const [key, other] = [await set.create(), await set.create()];
  const leaf = await issuing.certify(server, key);
  const lapsed = new Authority('lapsed', root, ...PAST);
  const secret = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }) as string;
  const future = ['-startdate', '20900101000000Z', '-enddate', '20910101000000Z'];
  for (const [pem, cause] of [
    [await issuing.certify(server, other), 'certificate 1 ("CN=signer") is for another key'],
    [issuing.pem + leaf, 'out of order: the key is in certificate 2'],
    [leaf + root.pem + issuing.pem, /out of order: certificate 1 .* was issued by certificate 3/],
    [leaf + root.pem, /broken: certificate 1 .* was not issued by certificate 2/],
    [leaf + new Authority('issuing').pem, 'was not issued by'],
    [await issuing.certify(server, key, ...PAST), 'expired at 2021-01-01'],
    [(await lapsed.certify(server, key)) + lapsed.pem, 'certificate 2 ("CN=lapsed") expired'],
    [await issuing.certify(server, key, ...future), 'not valid before 2090-01-01'],
    [leaf + issuing.pem.slice(0, 200), 'certificate 2 in certificate_pem is damaged or cut short'],
    [leaf + secret, 'holds a private key'],
    [(await csr(key, { subject: 'CN=a' })).body.csr_pem, 'CERTIFICATE REQUEST'],
    [leaf + root.pem.repeat(8), 'more than 8'],
    ['-----BEGIN '.repeat(9000), 'longer than 64 KiB'],
    ['', 'is not PEM'],
  ] as const) {
    expect(await attach(server, key, pem)).toMatchObject(refusal('invalid_argument', cause));
  }
  expect(await set.get(key)).not.toHaveProperty('certificate_pem');
  expect(JSON.stringify(server.logs)).not.toContain(secret.split('\n')[1]);

  await set.revoke(key);
  for (const answer of [await attach(server, key, leaf), await csr(key, { subject: 'CN=a' })])
    expect(answer).toMatchObject(refusal('failed_precondition', 'revoked, which is final'));
});

test("SignJws signs no certificate's body, even in a set that signs any payload", async () => {
  const set = await TestSet.create(server, { purpose: 'jws', certificate_subject: 'CN=signer' });
  const { certificate_pem } = await set.activeKey();
  const signer = { name: 'any-payload', scopes: ['sign'], policy: { key_sets: [set.name] } };
  const options = { credential: (await server.admin('POST', 'clients', signer)).token };
  const signJws = (request: object) =>
    server.rest('POST', '/api/v1/sign-jws', { key_set: set.name, ...request }, options);
  const headerOf = (text: string) => Buffer.from(text).toString('base64url');
  const body = new X509Certificate(certificate_pem).raw.subarray(4);
  const payload = body.toString('base64');
  const header = '{"alg":"ES256","b64":false,"crit":["b64"]}';
  expect((await signJws({ protected_header: headerOf(header), payload })).status).toBe(200);
  // Each would make what is signed start as DER does.
  for (const request of [
    { signing_input: body.toString('latin1') },
    { protected_header: '0', payload },
    { protected_header: headerOf(`\u0400${header}`), payload },
  ])
    expect((await signJws(request)).status).toBe(400);
});

test('a subject is read as people write it, or refused', async () => {
  const set = await TestSet.create(server);
  const key = await set.create();
  for (const [subject, read] of [
    ['/C=DE/O=a, b/CN=c\\/d', 'C=DE\nO=a, b\nCN=c/d'],
    [
      'cn = #1 + 2 , O = "a, \\"b\\"",emailAddress=a@b.example',
      'CN=#1 + 2\nO=a, "b"\nemailAddress=a@b.example',
    ],
  ]) {
    const file = saved((await csr(key, { subject })).body.csr_pem);
    const shown = openssl('req -subject -noout -nameopt sep_multiline,utf8 -in', file);
    expect(shown.replace('subject=', '').trim().replace(/\n +/g, '\n')).toBe(read);
  }
  for (const [subject, cause] of [
    ['signer', 'not a distinguished name'],
    ['CN=a, Inc.', 'not a distinguished name'],
    ['CN=a+OU=b', 'not a distinguished name'],
    ['CN=\\C3\\A9', 'not a distinguished name'],
    ['XX=a', 'the attribute "XX"'],
    ['CN=', 'is empty'],
    ['C=Germany', 'two capital letters'],
    [`CN=${'a'.repeat(65)}`, 'at most 64'],
    ['CN=a\nb', 'control character'],
  ] as const) {
    expect(await csr(key, { subject })).toMatchObject(refusal('invalid_argument', cause));
    expect(await set.patch({ certificate_subject: subject })).toMatchObject(
      refusal('invalid_argument', cause),
    );
  }
  expect(await csr(key)).toMatchObject(refusal('invalid_argument', 'give a subject'));
});

describe('a set with certificate_headers', () => {
  const lacking = refusal('failed_precondition', 'has no certificate');
  const signer = async (set: TestSet) => decodeProtectedHeader((await set.sign()).token);

  test('takes a key without a certificate neither by Activate nor by Rotate', async () => {
    const set = await TestSet.create(server, { certificate_headers: ['x5t'] });
    const key = await set.create();
    expect(await set.activate(key, { force: true })).toMatchObject(lacking);
    expect(await set.post('rotate')).toMatchObject(refusal('failed_precondition', 'certificate_subject'));
    expect(await set.keys()).toMatchObject([{ state: 'PENDING' }]);

    await set.patch({ certificate_subject: 'CN=own' });
    expect((await set.rotate()).id).not.toBe(key.id);
    const { public_key } = await certified(key);
    await set.activate(key);
    expect(await signer(set)).toEqual({ alg: 'ES256', kid: key.kid, typ: 'JWT', x5t: public_key.x5t });
  });

  test('cannot be made of one whose active or chosen key has none, nor roll back to such a key', async () => {
    const set = await TestSet.create(server);
    const [first, second] = [await set.activeKey(), await set.rotate()];
    const turnOn = () => set.patch({ certificate_headers: ['x5c'] });
    expect(await turnOn()).toMatchObject(refusal('failed_precondition', first.id));
    await certified(first);
    expect(await turnOn()).toMatchObject(refusal('failed_precondition', second.id));

    await set.activate(second);
    await set.activate(first);
    expect(await signer(set)).not.toHaveProperty('x5c');
    expect((await turnOn()).status).toBe(200);
    expect(await signer(set)).toHaveProperty('x5c');
    expect(await set.activate(second)).toMatchObject(lacking);

    const renewed = await attach(server, first, await root.certify(server, first));
    expect(renewed.headers.get(WARNING)).toContain('a rotation avoids both');
    expect((await signer(set)).x5c).toEqual(renewed.body.public_key.x5c);
  });

  test('passes over such a key for the heir of a revoked one, and at last waits for a certificate', async () => {
    const set = await TestSet.create(server, { certificate_headers: ['x5t'] });
    const [active, bare, heir] = [await set.create(), await set.create(), await set.create()];
    await set.activate(await certified(active));
    await certified(heir);
    await set.revoke(active);
    expect((await signer(set)).kid).toBe(heir.kid);

    expect((await set.revoke(heir)).headers.get(WARNING)).toContain('until a pending key has a certificate');
    await expect(set.sign()).rejects.toThrow('its replacement');
    await certified(bare);
    await expect.poll(() => set.stateOf(bare)).toBe('ACTIVE');
    expect(await set.keys()).toHaveLength(3);
  });

  test('rotates to a key whose certificate has expired, and signs; the metric shows it', async () => {
    const set = await TestSet.create(server, {
      certificate_headers: ['x5t'],
      jwks_max_age: 1,
      publish_delay: 1,
    });
    const keyFile = saved(openssl('genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256'));
    const lapsed = root.issue(openssl('req -new -subj /CN=lapsed -key', keyFile), ...PAST);
    const write = (file: string, type: string) =>
      pkcs11Tool(server.deployment.token, '--write-object', file, '--type', type, '--label', 'lapsed');
    await write(keyFile, 'privkey');
    await write(saved(lapsed), 'cert');
    const { body: key, headers } = await set.post('adopt', { label: 'lapsed' });
    expect(headers.get(WARNING)).toContain('certificate expired at 2021-01-01');

    expect((await set.rotate()).id).toBe(key.id);
    await expect.poll(() => set.stateOf(key)).toBe('ACTIVE');
    expect(await signer(set)).toMatchObject({ x5t: membersOf(lapsed).x5t });
    expect(await secondsLeft(set)).toBeLessThan(0);
  });

  test('replaces a revoked key by one that it can certify itself', async () => {
    const set = await TestSet.create(server, { certificate_headers: ['x5t'], certificate_subject: 'CN=own' });
    await set.revoke(await set.activeKey());
    await expect.poll(() => signer(set)).toHaveProperty('x5t');
  });

  test('holds its schedule, with one standby, until that has a certificate and verifiers have had time for it', async () => {
    const timing = { jwks_max_age: 1, publish_delay: 1, rotation_period: 2 };
    const set = await TestSet.create(server, { certificate_headers: ['x5t#S256'], ...timing });
    await expect.poll(() => set.keys()).toHaveLength(1);
    const [standby] = await set.keys();
    await new Promise((resolve) => setTimeout(resolve, 2000));
    expect(await set.keys()).toMatchObject([{ state: 'PENDING' }]);

    const { updated_at, ready_at } = await certified(standby);
    expect(Date.parse(ready_at) - Date.parse(updated_at)).toBe(1000);
    await expect.poll(() => set.stateOf(standby)).toBe('ACTIVE');
    await server.ok('PATCH', `${ADMIN}/key-sets/${set.name}`, { rotation_period: null });
  });
});
