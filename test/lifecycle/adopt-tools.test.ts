import { generateKeyPairSync } from 'node:crypto';
import { beforeAll, expect, test } from 'vitest';
import { openssl } from '../certificates/support.js';
import { certificate } from '../support/certificates.js';
import { saved } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { deploy, startServer, type Deployment, type TestServer } from '../support/server.js';
import { generatePair, importPair, pinOf, pkcs11Tool } from '../support/token-tools.js';
import { TestSet, refusal } from './support.js';

// Keys as other programs leave them, under the names that those programs print.

const certificates = Object.fromEntries(
  ['same id', 'p11 é;key', 'apart', 'stale', 'renewed'].map((name) => [name, certificate('a')]),
);
const rsaKey = saved(
  generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs8', format: 'pem' }),
);
const rsaCertificate = openssl('req -x509 -subj /CN=rsa -key', rsaKey);

let deployment: Deployment;
let server: TestServer;
let listing: string;

async function p11tool(...args: string[]) {
  const { token } = deployment;
  const env = { ...token.env, GNUTLS_PIN: pinOf(token) };
  const result = await run(
    'p11tool',
    ['--provider', token.uri.modulePath, '--login', ...args, 'pkcs11:token=test'],
    { env },
  );
  expect(result).toMatchObject({ code: 0 });
  return result.stdout;
}

/** What p11tool prints of an object. */
function printed(label: string, type = 'private') {
  const entry = listing
    .split('\n\n')
    .find((text) => text.includes(`type=${type}\n`) && text.includes(`Label: ${label}\n`))!;
  return { uri: /URL: (.*)/.exec(entry)![1]!, id: /ID: (.*)/.exec(entry)![1]! };
}

beforeAll(async () => {
  const { token } = (deployment = await deploy());
  const write = (file: string, type: string, ...name: string[]) =>
    pkcs11Tool(token, '--write-object', file, '--type', type, ...name);
  const load = (what: string, file: string, label: string) =>
    p11tool('--write', `--load-${what}`, file, '--label', label);

  await write(certificates['same id']!.keyFile, 'privkey', '--id', '01', '--label', 'same id');
  await write(certificates['same id']!.certFile, 'cert', '--id', '01');
  await load('privkey', certificates['p11 é;key']!.keyFile, 'p11 é;key');
  await load('certificate', certificates['p11 é;key']!.certFile, 'p11 é;key');
  // Two keys share a label, and neither has the id of the certificate.
  await generatePair(token, 'renewed', '20');
  await write(certificates.renewed!.keyFile, 'privkey', '--id', '21', '--label', 'renewed');
  await write(certificates.renewed!.certFile, 'cert', '--id', '22', '--label', 'renewed');
  await write(certificate('a').certFile, 'cert', '--id', '24', '--label', 'no id');
  await load('privkey', certificates.apart!.keyFile, 'apart');
  await load('certificate', certificates.apart!.certFile, 'its certificate');
  // A public key of an earlier pair has stayed under the id.
  await generatePair(token, 'stale', '02');
  await pkcs11Tool(token, '--delete-object', '--type', 'privkey', '--id', '02');
  await write(certificates.stale!.keyFile, 'privkey', '--id', '02', '--label', 'stale');
  await write(certificates.stale!.certFile, 'cert', '--id', '02');
  await write(rsaKey, 'privkey', '--label', 'rsa');
  await write(saved(rsaCertificate), 'cert', '--id', '03');
  await p11tool('--generate-privkey', 'ecdsa', '--label', 'generated');
  await pkcs11Tool(token, '--keypairgen', '--key-type', 'EC:secp384r1', '--label', 'no id');
  await importPair(token, 'edwards', '0a0b', generateKeyPairSync('ed25519'));
  for (const id of ['0c0d', '414243', '0e']) await generatePair(token, `id ${id}`, id);
  await generatePair(token, 'twin', '0f');
  await generatePair(token, 'twin', '0f');
  // Somebody's public key with a compressed point, and a pair whose halves share no name.
  const compressed = saved('');
  openssl('ec -pubout -conv_form compressed -outform der -in', certificate('b').keyFile, '-out', compressed);
  await write(compressed, 'pubkey', '--id', '10');
  const unnamed = certificate('c').keyFile;
  await write(unnamed, 'privkey', '--id', '10', '--label', 'far');
  await write(saved(openssl('ec -pubout -in', unnamed)), 'pubkey', '--id', '11');
  listing = await p11tool('--list-all');

  const tokenUri = /URL: (.*?);(id|object|type)=/.exec(listing)![1];
  const attributes = Object.fromEntries(
    new URLSearchParams(tokenUri!.slice('pkcs11:'.length).replaceAll(';', '&')),
  );
  expect(Object.keys(attributes)).toEqual(['model', 'manufacturer', 'serial', 'token']);
  server = await startServer({
    deployment: { ...deployment, token: { ...token, uri: { ...token.uri, attributes } } },
  });
});

test.each<[string, () => object, string?]>([
  ['an EC key whose certificate has its id', () => ({ object_id: '01' }), certificates['same id']!.cert],
  [
    'an EC key whose certificate has its label',
    () => ({ uri: printed('p11 é;key').uri }),
    certificates['p11 é;key']!.cert,
  ],
  [
    'an EC key whose certificate has neither',
    () => ({ object_id: printed('apart').id }),
    certificates.apart!.cert,
  ],
  [
    "a key named by its certificate's URI",
    () => ({ uri: printed('renewed', 'cert').uri }),
    certificates.renewed!.cert,
  ],
  ["a key beside another's public object", () => ({ label: 'stale' }), certificates.stale!.cert],
  ['an RSA key with no id and no public object', () => ({ uri: printed('rsa').uri }), rsaCertificate],
  ["a pair named by its public object's URI", () => ({ uri: printed('generated', 'public').uri })],
  ['a key beside a public object that cannot be read', () => ({ label: 'far' })],
  ['a pair with no id', () => ({ label: 'no id' })],
  ['an id as pkcs11-tool 0.27 prints it', () => ({ object_id: '2571 (0x0a:0b)' })],
  ['a URI with a % before the first byte alone', () => ({ uri: 'pkcs11:id=%0c0d;type=private' })],
  [
    'a URI whose id is partly text',
    () => ({ uri: 'pkcs11:token=test%00%00;id=A%42C?module-path=/other.so' }),
  ],
])('%s is adopted, and signs', async (_, name, certificate_pem) => {
  const set = await TestSet.create(server);
  const { body: key } = await set.post('adopt', name());
  expect(key).toMatchObject({ adopted: true });
  expect(key.certificate_pem).toBe(certificate_pem);
  await set.activate(key);
  await server.verify((await set.sign()).token, set.name);
});

test.each([
  [
    { label: 'twin' },
    'failed_precondition',
    /ambiguous: several private keys .* no name tells them apart; remove/,
  ],
  [{ label: 'twin', object_id: '0x0F' }, 'failed_precondition', /^(?!.*give both).*no name tells them apart/],
  [{ uri: 'pkcs11:token=other;id=%0e' }, 'invalid_argument', 'another token'],
  [{ uri: 'pkcs11:token=test;type=private' }, 'invalid_argument', 'neither id nor object'],
  [{ uri: 'pkcs11:id=%0e;type=secret-key' }, 'invalid_argument', 'a type other than'],
  [{ uri: 'pkcs11:id=%0' }, 'invalid_argument', 'percent-encoding'],
  [{ uri: 'pkcs11:id=%0e?pin-value=s3cret' }, 'invalid_argument', /^(?!.*s3cret).*pin-value/],
  [{ uri: 'pkcs11:id=%0e?pin-value=s3cret\t&a' }, 'invalid_argument', /^(?!.*s3cret).*pin-value/],
  [{ uri: 'pkcs11:id=%0e', label: 'twin' }, 'invalid_argument', 'either uri'],
  [{ uri: 'pkcs11:id=%0e;object=twin' }, 'not_found', 'no private key'],
  [{ uri: 'pkcs11:id=%24;object=no%20id;type=cert' }, 'not_found', 'name the private key itself'],
  [{ object_id: '03' }, 'not_found', 'name the private key itself'],
  [{ object_id: 'e' }, 'invalid_argument', 'two digits a byte'],
  [{ object_id: ' ' }, 'invalid_argument', 'two digits a byte'],
])('%j is refused', async (request, code, message) => {
  expect(await (await TestSet.create(server)).post('adopt', request)).toMatchObject(refusal(code, message));
});

test("a key that comes without a certificate gets the set's", async () => {
  const set = await TestSet.create(server, { certificate_subject: 'CN=own' });
  const file = saved((await set.post('adopt', { object_id: '%0E' })).body.certificate_pem);
  expect(openssl('verify -check_ss_sig -CAfile', file, file)).toContain('OK');
});
