import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { pemFileName } from '../../src/cli/remote/pem-directory.js';
import { commandsFor, type Commands } from '../cli/support.js';
import { TestSet } from '../lifecycle/support.js';
import { saved, tempDir } from '../support/cleanup.js';
import { startServer, type TestServer } from '../support/server.js';
import { Authority } from './support.js';

let server: TestServer;
let commands: Commands;
beforeAll(async () => {
  server = await startServer();
  commands = commandsFor(server);
});

const newPair = () => generateKeyPairSync('ed25519');
const asWindowsSaves = (text: string) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le');

test('a key gets its certificate from a CA, and prints it', async () => {
  const { ok, cli } = commands;
  const { kid, public_key_pem } = await (await TestSet.create(server)).create();
  expect(await ok(['keys', 'pem', kid])).toBe(public_key_pem);
  expect(await cli(['keys', 'pem', kid, '--certificate'])).toMatchObject({ code: 1, stdout: '' });
  const authority = new Authority('root');
  const chain = authority.issue(await ok(['keys', 'csr', kid, '--subject', 'CN=signer'])) + authority.pem;
  const shown = await ok(['keys', 'set-certificate', kid, '--file', saved(asWindowsSaves(chain))]);
  expect(shown).toMatch(/^certificate_expires_at +20\d\d-/m);
  expect(shown).not.toContain('BEGIN');
  expect(await ok(['keys', 'pem', kid, '--certificate'])).toBe(chain);
});

test('publish takes a JWK, and sends no private key', async () => {
  const { publicKey, privateKey } = newPair();
  const file = saved(asWindowsSaves(JSON.stringify({ ...publicKey.export({ format: 'jwk' }), kid: 'old' })));
  expect(await commands.ok(['keys', 'publish', file])).toMatch(/kid +old\n[^]*verify_only +true/);
  expect(await commands.ok(['keys', 'revoke', 'old', '--yes'])).toMatch(
    /next +nothing: it had no private key here/,
  );

  // Nothing listens there.
  const env = { KEYTURN_URL: `unix:${join(tempDir(), 'socket')}` };
  for (const input of [
    privateKey.export({ type: 'pkcs8', format: 'pem' }),
    JSON.stringify(privateKey.export({ format: 'jwk' })),
    ...[
      privateKey.export({ type: 'pkcs8', format: 'der' }),
      generateKeyPairSync('ec', { namedCurve: 'P-384' }).privateKey.export({ type: 'sec1', format: 'der' }),
      generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey.export({ type: 'pkcs1', format: 'der' }),
    ].map((der) => der.toString('base64')),
  ]) {
    const { code, stderr } = await commands.cli(['keys', 'publish', '-'], { input, env });
    expect([code, stderr]).toEqual([2, expect.stringContaining('holds a private key')]);
  }
});

test('--pem-dir follows the JWKS, and touches only its own files', async () => {
  const [set, other, parent] = [await TestSet.create(server), await TestSet.create(server), tempDir()];
  const directory = join(parent, 'new', 'keys');
  const sync = ({ name } = set) =>
    commands.cli(['jwks', '--key-set', name, '--pem-dir', directory], { env: { KEYTURN_TOKEN: undefined } });
  const files = () => readdirSync(directory).filter((name) => !name.startsWith('.'));
  const publish = (kid: string) =>
    server.admin('POST', 'signing-keys/publish', {
      key_set: set.name,
      kid,
      public_key: newPair().publicKey.export({ format: 'jwk' }),
    });

  const [plain, climbing, edited] = [await set.create(), await publish('../../a b'), await publish('edited')];
  const [long, theirs] = [await publish('é'.repeat(256)), await other.create()];
  expect((await sync()).stdout).toContain('added %2E.%2F..%2Fa%20b.pem\n');
  await sync(other);
  for (const { kid, public_key_pem } of [plain, climbing, edited, long, theirs])
    expect(readFileSync(join(directory, pemFileName(kid)), 'utf8')).toBe(public_key_pem);
  expect(readdirSync(parent)).toEqual(['new']);
  expect(await sync()).toEqual({ code: 0, stdout: '', stderr: '' });

  for (const name of ['mine.pem', 'taken.pem', 'edited.pem']) writeFileSync(join(directory, name), 'mine');
  await publish('taken');
  for (const key of [climbing, edited, long]) await set.revoke(key);
  const { code, stdout, stderr } = await sync();
  expect([code, stdout.match(/^removed /gm)?.length]).toEqual([1, 2]);
  expect(stderr).toMatch(/edited.pem" is not as this command wrote it[^]*needs the name "taken.pem"/);
  expect(files().sort()).toEqual(
    [pemFileName(plain.kid), pemFileName(theirs.kid), 'edited.pem', 'mine.pem', 'taken.pem'].sort(),
  );
  expect(readFileSync(join(directory, 'taken.pem'), 'utf8')).toBe('mine');

  const before = files();
  expect((await sync({ name: 'absent' } as TestSet)).code).toBe(1);
  expect(files()).toEqual(before);
});

test('--pem-dir fails for as long as a revoked key has a file that it may not remove', async () => {
  const [set, directory] = [await TestSet.create(server), tempDir()];
  const sync = () => commands.cli(['jwks', '--key-set', set.name, '--pem-dir', directory]);
  const key = await set.create();
  const file = join(directory, pemFileName(key.kid));
  writeFileSync(file, key.public_key_pem);
  expect(await sync()).toEqual({ code: 0, stdout: '', stderr: '' });
  await set.revoke(key);
  for (let run = 0; run < 2; run++)
    expect(await sync()).toMatchObject({ code: 1, stderr: expect.stringContaining('no longer published') });
  rmSync(file);
  expect((await sync()).code).toBe(0);
});

test("--pem-dir removes a deleted set's files, and none for a wrong --url", async () => {
  const [set, directory] = [await TestSet.create(server), tempDir()];
  const sync = (...more: string[]) =>
    commands.cli(['jwks', '--key-set', set.name, '--pem-dir', directory, ...more]);
  const files = () => readdirSync(directory).filter((name) => !name.startsWith('.'));
  const key = await set.create();
  await sync();
  expect(await sync('--url', `${server.url}/wrong`)).toMatchObject({ code: 1, stdout: '' });
  expect(files()).toEqual([pemFileName(key.kid)]);

  await set.revoke(key);
  await server.admin('DELETE', `key-sets/${set.name}`);
  const failure = { code: 1, stderr: expect.stringContaining(set.name) };
  expect(await sync()).toEqual({ ...failure, stdout: `removed ${pemFileName(key.kid)}\n` });
  expect(files()).toEqual([]);
  expect(await sync()).toEqual({ ...failure, stdout: '' });
});

test('every kid has a plain file name of its own', () => {
  const kid = fc.string({
    unit: fc.constantFrom(...'a./\\%2E+ é😀'),
    minLength: 1,
    maxLength: 256,
    size: 'max',
  });
  fc.assert(
    fc.property(kid, fc.constantFrom(...'a./%'), (text, more) => {
      expect(pemFileName(text)).toMatch(/^[\w%-][\w.%+-]{0,240}\.pem$/);
      expect(pemFileName(text + more)).not.toBe(pemFileName(text));
    }),
    { seed: 7468, numRuns: 500 },
  );
});

test('no file name could be taken for a flag', () => {
  expect(['-rf', '--help', 'a-b'].map(pemFileName)).toEqual(['%2Drf.pem', '%2D-help.pem', 'a-b.pem']);
});
