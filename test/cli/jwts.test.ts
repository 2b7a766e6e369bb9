import { beforeAll, expect, test } from 'vitest';
import { saved } from '../support/cleanup.js';
import { startServer, type TestServer } from '../support/server.js';
import { commandsFor, type Commands } from './support.js';

const ANONYMOUS = { KEYTURN_TOKEN: undefined };

let server: TestServer;
let { cli, ok } = {} as Commands;
beforeAll(async () => {
  server = await startServer();
  ({ cli, ok } = commandsFor(server));
  await server.activeKey();
});

const signed = async (args: string[], input?: string) =>
  server.verify((await ok(['sign', ...args], { input })).trim());
const encoded = (json: object) => Buffer.from(JSON.stringify(json)).toString('base64url');

async function verdictOn(jwt: string, args: string[] = [], env = {}) {
  const { code, stdout } = await cli(['verify', '--json', ...args], { input: jwt, env });
  const verdict = JSON.parse(stdout);
  expect(code).toBe(verdict.valid ? 0 : 1);
  return verdict;
}

test('claims come from flags, standard input, or both', async () => {
  const flags = ['--sub', '007', '--aud', 'a,b', '--aud', 'c', '--claim', 'q=x="1"', '--claims', '{"n":1.5}'];
  const { payload, protectedHeader } = await signed([...flags, '--ttl', '5m', '--typ', 'at+jwt']);
  expect(payload).toMatchObject({
    sub: '007',
    aud: ['a,b', 'c'],
    q: 'x="1"',
    n: 1.5,
    exp: payload.iat! + 300,
  });
  expect(protectedHeader.typ).toBe('at+jwt');
  expect((await signed([], '{"sub":"piped"}')).payload.sub).toBe('piped');
  expect((await signed(['-', '--aud', 'api'], '{ }')).payload.aud).toBe('api');
});

test.each(['utf8', 'utf16le'] as const)(
  'a %s file with a byte-order mark and CRLF reads like a clean one',
  async (encoding) => {
    const { payload } = await signed([saved(Buffer.from('\ufeff{\r\n"sub": "José ✓"\r\n}\r\n', encoding))]);
    expect(payload.sub).toBe('José ✓');
  },
);

test.each([
  ['{"id":12345678901234567891}', ['-', '--sub', 'a'], 'claim "id" holds a number'],
  ['{"sub":"a"}', ['-', '--sub', 'b'], '"sub" is given twice'],
  ['{"sub":"a",}', [], 'standard input is not valid JSON'],
  [Buffer.from('{"sub":"José"}', 'latin1'), [], 'neither UTF-8 nor UTF-16'],
  ['', [], 'standard input is empty'],
  ['', ['absent.json'], '"absent.json": there is no such file'],
])('%s with %j is refused', async (input, args, message) => {
  const { code, stdout, stderr } = await cli(['sign', ...args], { input });
  expect([code === 0, stdout]).toEqual([false, '']);
  expect(stderr).toContain(message);
});

test('verify needs only the JWKS, and prints the claims of a valid JWT alone', async () => {
  const { token } = await server.sign({ sub: 'a', aud: 'api' });
  const claims = await ok(['verify', saved(`\ufeffBearer ${token}\r\n`), '--aud', 'api'], { env: ANONYMOUS });
  expect(JSON.parse(claims)).toEqual((await server.verify(token)).payload);
  const wrong = await cli(['verify', '--aud', 'web'], { input: token });
  expect(wrong).toEqual({
    code: 1,
    stdout: '',
    stderr: 'keyturn: the JWT is not valid: its aud is "api", not "web"\n',
  });
  const onCommandLine = await cli(['verify', token]);
  expect(onCommandLine.code).toBe(2);
  expect(onCommandLine.stderr).not.toContain('eyJ');
});

test('verify names the fault of a JWT', async () => {
  const { token: shortLived, expires_at } = await server.sign({}, { ttl: '2s' });
  const { token, kid } = await server.sign();
  const [header, payload, signature] = token.split('.');
  const early = await server.sign({ nbf: Math.floor(Date.now() / 1000) + 600 });
  for (const [jwt, reason] of [
    [`${header}.${encoded({ sub: 'root' })}.${signature}`, 'bad_signature'],
    [`${encoded({ alg: 'none', kid })}.${payload}.`, 'bad_signature'],
    [`${encoded({ alg: 'ES256', kid: 'a\0' })}.${payload}.${signature}`, 'unknown_key'],
    [`${header}.${payload}`, 'malformed'],
    [early.token, 'not_yet_valid'],
  ]) {
    expect(await verdictOn(jwt)).toMatchObject({ valid: false, reason });
  }
  await expect.poll(() => Date.now()).toBeGreaterThan(Date.parse(expires_at));
  expect((await verdictOn(shortLived)).reason).toBe('expired');
});

test("with a credential, verify tells revoked, expired and other sets' keys apart", async () => {
  const brief = { default_ttl: '2s', max_ttl: '2s', expiry_margin: '1s' };
  await server.admin('POST', 'key-sets', { name: 'brief', ...brief });
  const old = await server.activeKey({ key_set: 'brief' });
  const ofExpired = (await server.sign({}, { key_set: 'brief' })).token;
  await server.activeKey({ key_set: 'brief' });

  await server.admin('POST', 'key-sets', { name: 'other' });
  const key = await server.activeKey({ key_set: 'other' });
  const token = await ok(['sign', '--sub', 'a', '--key-set', 'other']);
  expect((await verdictOn(token)).reason).toBe('wrong_key_set');
  expect((await verdictOn(token, ['--key-set', 'other'])).valid).toBe(true);
  await server.admin('POST', `signing-keys/${key.id}/revoke`, { reason: 'leaked', skip_replacement: true });
  expect(await verdictOn(token, ['--key-set', 'other'])).toMatchObject({
    reason: 'revoked_key',
    message: expect.stringContaining('"leaked"'),
  });
  expect(await verdictOn(token, ['--key-set', 'other'], ANONYMOUS)).toMatchObject({
    reason: 'unknown_key',
    message: expect.stringContaining('KEYTURN_TOKEN'),
  });

  await expect.poll(async () => (await server.admin('GET', `signing-keys/${old.id}`)).state).toBe('EXPIRED');
  expect((await verdictOn(ofExpired, ['--key-set', 'brief'])).reason).toBe('expired_key');
});
