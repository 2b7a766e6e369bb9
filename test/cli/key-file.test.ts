import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readKeyFile } from '../../src/cli/import/key-file.js';
import { publicKeyOf } from '../../src/hsm/key-objects.js';
import { certificate } from '../support/certificates.js';
import { saved } from '../support/cleanup.js';
import { run } from '../support/cli.js';

const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
const ec = generateKeyPairSync('ec', { namedCurve: 'P-384' });
const ed = generateKeyPairSync('ed25519');
const PASSPHRASE = ' open sésame ';
const locked = { cipher: 'aes-256-cbc', passphrase: PASSPHRASE };

const pem = (key: KeyObject, type: string, more = {}) =>
  key.export({ type: type as 'pkcs8', format: 'pem', ...more }) as string;
const der = (key: KeyObject, type: string, more = {}) =>
  key.export({ type: type as 'pkcs8', format: 'der', ...more });
const jwk = (key: KeyObject) => key.export({ format: 'jwk' });
const read = (content: string | Buffer, passphrase = PASSPHRASE) =>
  readKeyFile('the file', Buffer.from(content), async () => passphrase);

const tls = certificate('signer');
const TEXTS = {
  'PKCS#8': [rsa, pem(rsa.privateKey, 'pkcs8')],
  'PKCS#1': [rsa, pem(rsa.privateKey, 'pkcs1')],
  'SEC1 below its parameters': [
    ec,
    `-----BEGIN EC PARAMETERS-----\nBgUrgQQAIg==\n-----END EC PARAMETERS-----\n${pem(ec.privateKey, 'sec1')}`,
  ],
  'PKCS#8 below a certificate': [ed, tls.cert + pem(ed.privateKey, 'pkcs8')],
  'encrypted PKCS#8': [ec, pem(ec.privateKey, 'pkcs8', locked)],
  'encrypted PKCS#1': [rsa, pem(rsa.privateKey, 'pkcs1', locked)],
  'PEM in JSON': [ec, JSON.stringify({ private_key: pem(ec.privateKey, 'pkcs8') })],
  'bare base64': [rsa, der(rsa.privateKey, 'pkcs1').toString('base64')],
  JWK: [ec, JSON.stringify(jwk(ec.privateKey), null, 2)],
  'a JWKS of one': [ed, JSON.stringify({ keys: [jwk(ed.privateKey)] })],
} as const;

test.each(Object.entries(TEXTS))('%s reads the same however it was saved', async (_, [pair, text]) => {
  const crlf = text.replaceAll('\n', '\r\n');
  const savings = [
    text,
    text.trim(),
    crlf,
    `\ufeff${crlf}\r\n`,
    Buffer.from(`\ufeff${crlf}`, 'utf16le'),
    text.replace(/^/gm, '  '),
  ];
  if (text.startsWith('-----'))
    savings.push(Buffer.from(`Bag Attributes\n  friendlyName: clé\n${text}`, 'latin1'));
  for (const content of savings) expect(jwk((await read(content)).key)).toEqual(jwk(pair.privateKey));
});

test.each([
  ['pkcs8', ed, {}],
  ['pkcs1', rsa, {}],
  ['sec1', ec, {}],
  ['pkcs8', rsa, locked],
])('DER of %s is read', async (type, { privateKey }, more) => {
  expect(jwk((await read(der(privateKey, type, more))).key)).toEqual(jwk(privateKey));
});

test('an RSA key that is marked for PSS shows its numbers', async () => {
  const { privateKey, publicKey } = generateKeyPairSync('rsa-pss', {
    modulusLength: 2048,
    hashAlgorithm: 'sha256',
  });
  const shown = publicKeyOf((await read(pem(privateKey, 'pkcs8'))).key) as { n: string };
  expect(der(publicKey, 'spki').includes(Buffer.from(shown.n, 'base64url'))).toBe(true);
});

describe('the message says what is wrong with', () => {
  const plain = pem(rsa.privateKey, 'pkcs8');
  test.each([
    ['a public key', pem(rsa.publicKey, 'spki'), 'a public key'],
    ['a PKCS#1 public key', pem(rsa.publicKey, 'pkcs1'), 'a public key'],
    ['a public key in DER', der(ec.publicKey, 'spki'), 'a public key'],
    ['a PKCS#1 public key in DER', der(rsa.publicKey, 'pkcs1'), 'a public key'],
    ['a public JWK', JSON.stringify(jwk(ec.publicKey)), 'a public key'],
    ['a certificate', tls.cert, 'a certificate'],
    ['a certificate in DER', Buffer.from(tls.cert.replace(/-.*-/g, ''), 'base64'), 'a certificate'],
    ['two keys', plain + tls.key, 'several private keys'],
    ['half a key', plain.slice(0, 500), 'cut short'],
    ['a key that lacks a line', plain.replace(/\n.*/, ''), 'damaged'],
    ['a key of OpenSSH', plain.replaceAll('PRIVATE', 'OPENSSH PRIVATE'), 'ssh-keygen'],
    ['a shared secret', '{"kty":"oct","k":"AAAA"}', 'a shared secret'],
    [
      'a JWK without its primes',
      JSON.stringify({ ...jwk(rsa.publicKey), d: jwk(rsa.privateKey).d }),
      'incomplete',
    ],
    ['broken JSON', JSON.stringify(jwk(ed.privateKey)).slice(0, -2), /^the file is not valid JSON$/],
    ['an empty file', '\n', 'is empty'],
    ['other text', 'hello, world', 'no private key in PEM, DER or JWK'],
    ['a wrong passphrase', pem(ec.privateKey, 'pkcs8', locked), 'the passphrase is wrong'],
    ['a wrong passphrase for PKCS#1', pem(rsa.privateKey, 'pkcs1', locked), 'the passphrase is wrong'],
    ['a wrong passphrase for DER', der(ed.privateKey, 'pkcs8', locked), 'the passphrase is wrong'],
  ])('%s', async (_, content, cause) => {
    await expect(read(content, 'wrong')).rejects.toThrow(cause);
  });

  test.each([
    ['pkcs12 -export -passout pass:a -nocerts -inkey', 'is PKCS#12'],
    [
      'pkcs8 -topk8 -passout pass:a -v1 PBE-MD5-DES -provider legacy -provider default -in',
      'an outdated cipher',
    ],
  ])('what openssl %s makes', async (words, cause) => {
    const file = saved('');
    expect(await run('openssl', [...words.split(' '), tls.keyFile, '-out', file])).toMatchObject({ code: 0 });
    await expect(read(readFileSync(file), 'a')).rejects.toThrow(cause);
  });
});
