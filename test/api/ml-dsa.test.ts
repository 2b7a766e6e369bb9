import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { publicKeyInSpki, spkiOf } from '../../src/hsm/key-objects.js';
import { signatureCheck } from '../../src/hsm/signature.js';
import { openSoftHsmToken } from '../../src/hsm/softhsm.js';
import { TestHsm } from '../hsm/support.js';
import { tempDir } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer } from '../support/server.js';

const token = new FaultModule(await openSoftHsmToken(tempDir(), 'test'));
token.set({ mlDsa: true });
const other = new TestHsm(token);
await other.start();
const resident = await other.newKey('ML-DSA-65');
await other.close();
let server = await startServer({ deployment: await deploy({ token }) });

const bytes = (text: string) => Buffer.from(text, 'base64url');
const create = (algorithm: string) => server.rest('POST', '/api/v1/admin/signing-keys', { algorithm });
const verify = async (jwt: string, ...args: string[]) => {
  const { stdout } = await keyturn(['verify', '--json', ...args], {
    env: { KEYTURN_URL: server.url },
    input: jwt,
  });
  return JSON.parse(stdout);
};

/** Made with OpenSSL 3.5's genpkey and pkeyutl, which share no code with Keyturn's library or the fault module. */
const SAMPLES = JSON.parse(readFileSync(new URL('ml-dsa-samples.json', import.meta.url), 'utf8'));

test.each<any>(SAMPLES)(
  "OpenSSL's $alg key is read, and its signature checked",
  ({ alg, spki, message, signature }) => {
    const key = publicKeyInSpki(bytes(spki))!;
    expect([key, spkiOf(key)]).toEqual([{ kty: 'AKP', alg, pub: expect.any(String) }, bytes(spki)]);
    const check = signatureCheck(alg, key);
    expect(check(Buffer.from(message), bytes(signature))).toBe(true);
    expect(check(Buffer.from(`${message}.`), bytes(signature))).toBe(false);
    for (const bad of [bytes(signature).subarray(1), Buffer.alloc(0), bytes(signature).fill(0xff)])
      expect(check(Buffer.from(message), bad)).toBe(false);
  },
);

test('the first key of another type in a JWKS brings a warning', async () => {
  const warning = async (algorithm: string) => (await create(algorithm)).headers.get('keyturn-warning');
  expect([await warning('ES256'), await warning('ES384')]).toEqual([null, null]);
  expect(await warning('ML-DSA-44')).toMatch(/AKP.*EC.*whole JWKS/);
  await expect.poll(() => server.events('jwks.mixed')).toHaveLength(1);
});

test.each([
  ['ML-DSA-44', 1312, 2420],
  ['ML-DSA-65', 1952, 3309],
  ['ML-DSA-87', 2592, 4627],
])('%s is published as AKP under its thumbprint, and signs', async (alg, keyBytes, signatureBytes) => {
  const key = await server.activeKey({ algorithm: alg });
  const { pub } = key.public_key;
  const kid = createHash('sha256').update(`{"alg":"${alg}","kty":"AKP","pub":"${pub}"}`).digest('base64url');
  expect(key.public_key).toEqual({ kid, kty: 'AKP', alg, use: 'sig', pub });
  expect((await server.jwks()).keys).toContainEqual(key.public_key);
  const { token: jwt } = await server.sign();
  expect([bytes(pub).length, bytes(jwt.split('.')[2]).length]).toEqual([keyBytes, signatureBytes]);
  expect(await verify(jwt)).toMatchObject({ valid: true, header: { alg, kid } });
});

test('keyturn verify finds what is wrong with such a JWT', async () => {
  const [[header, payload, signature], [, otherPayload]] = [await server.sign(), await server.sign()].map(
    ({ token }) => token.split('.'),
  );
  expect(await verify(`${header}.${otherPayload}.${signature}`)).toMatchObject({ reason: 'bad_signature' });
  expect(await verify(`${header}.${payload}.${signature}`, '--aud', 'x')).toMatchObject({
    reason: 'wrong_claim',
  });
});

test('so does Verify', async () => {
  await server.admin('PATCH', 'clients/admin', { scopes: ['read', 'sign', 'admin', 'verify'] });
  const { token: jwt } = await server.sign();
  const ask = (token: string) => server.ok('POST', '/api/v1/verify', { token });
  expect(await ask(jwt)).toMatchObject({ valid: true });
  expect(await ask(jwt.replace(/\.[\w-]{8}(?=[\w-]*$)/, '.AAAAAAAA'))).toMatchObject({
    reason: 'bad_signature',
  });
});

test('a key that exists is adopted, and is not activated while its signatures are wrong', async () => {
  const key = await server.admin('POST', 'signing-keys/adopt', { label: resident.objectLabel });
  expect(key.public_key).toMatchObject(resident.publicKey);
  const activate = () => server.admin('POST', `signing-keys/${key.id}/activate`, { force: true });
  token.set({ corruptSignatures: -1 });
  await expect(activate()).rejects.toThrow('does not match');
  token.set({ corruptSignatures: 0 });
  await activate();
  expect((await server.sign()).kid).toBe(key.kid);
});

test('such a key signs its own certificate and a CSR, and its PEM can be published', async () => {
  await server.admin('POST', 'key-sets', {
    name: 'certified',
    algorithm: 'ML-DSA-44',
    certificate_subject: 'CN=a',
  });
  const key = await server.admin('POST', 'signing-keys', { key_set: 'certified' });
  const { csr_pem } = await server.admin('POST', `signing-keys/${key.id}/csr`);
  for (const pem of [key.certificate_pem, csr_pem]) {
    const der = Buffer.from(pem.replace(/-.*-/g, ''), 'base64');
    const body = der.subarray(4, 8 + der.readUInt16BE(6));
    expect(body.includes(spkiOf(key.public_key))).toBe(true);
    expect(signatureCheck('ML-DSA-44', key.public_key)(body, der.subarray(-2420))).toBe(true);
  }
  const again = await server.rest('POST', '/api/v1/admin/signing-keys/publish', {
    public_key_pem: key.public_key_pem,
  });
  expect(again.body.message).toContain(`already known as key ${key.id}`);
});

test('a token without it refuses by name', async () => {
  token.heal();
  server = await server.restart();
  expect(await create('ML-DSA-87')).toMatchObject({
    status: 400,
    text: expect.stringContaining('cannot sign with ML-DSA-87'),
  });
});
