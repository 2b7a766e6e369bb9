import { beforeAll, expect, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { commandsFor, type Commands } from './support.js';

let server: TestServer;
let { cli, ok, json } = {} as Commands;
beforeAll(async () => {
  server = await startServer();
  ({ cli, ok, json } = commandsFor(server));
});

const statusFor = async (credential: string) =>
  (await server.rest('GET', '/api/v1/whoami', undefined, { credential })).status;

test('a key set is created with every setting, changed, listed and deleted', async () => {
  const settings = {
    algorithm: 'PS256',
    rsa_bits: 3072,
    issuer: 'https://id.example',
    default_ttl: '60s',
    max_ttl: '3600s',
    jwks_max_age: '30s',
    publish_delay: '600s',
    expiry_margin: '10s',
    rotation_period: '86400s',
    destroy_after: '100s',
    max_published_keys: 9,
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => [
    `--${name.replaceAll('_', '-')}`,
    `${value}`,
  ]);
  expect(await json(['sets', 'create', 'all', ...flags, '--strict-activation'])).toMatchObject({
    ...settings,
    strict_activation: true,
  });

  const changed = await json(['sets', 'update', 'all', '--max-ttl', '2h', '--unset', 'issuer,default_ttl']);
  expect(changed).toMatchObject({
    max_ttl: '7200s',
    default_ttl: '900s',
    strict_activation: true,
    rsa_bits: 3072,
  });
  expect(changed.issuer).toBeUndefined();
  await ok(['sets', 'update', 'all', '--no-strict-activation', '--rotation-period', 'off']);
  expect(await ok(['sets', 'get', 'all'])).toMatch(/^strict_activation +false$/m);
  expect(await ok(['sets', 'list'])).toMatch(/^all +PS256 +15m +2h +10m +off +-$/m);
  expect((await cli(['sets', 'update', 'all', '--reason', 'none'])).code).toBe(2);

  await server.admin('POST', 'key-sets', { name: 'empty' });
  await ok(['sets', 'delete', 'empty', '--reason', 'a & b']);
  const events = await json(['audit', '--action', 'key_set.deleted', '--since', '1h']);
  expect(events.data).toMatchObject([{ target: 'empty', actor: 'admin', reason: 'a & b' }]);
  expect((await json(['audit', '--until', '2000-01-01'])).data).toEqual([]);
});

test("a client's credential is printed alone, replaced with an overlap, and ends with the client", async () => {
  const name = 'shop/eu #1';
  const first = await ok(['clients', 'create', name, '--scopes', 'read,sign']);
  expect(first).toMatch(/^kt_\S+\n$/);
  const second = await ok(['clients', 'replace-credential', name, '--overlap', '1h']);
  expect([await statusFor(first.trim()), await statusFor(second.trim())]).toEqual([200, 200]);
  expect(await ok(['clients', 'list', '--name', name])).toMatch(/^NAME.*\nshop\/eu #1 .* read,sign +- +-\n$/);
  await ok(['clients', 'delete', name]);
  expect(await statusFor(second.trim())).toBe(401);
});

test('changing one limit of a policy lifts no other', async () => {
  const limits = ['--key-sets', 'a,b', '--audiences', 'api', '--audiences', 'web', '--subjects', 'CN=x,O=*'];
  const created = await cli([
    'clients',
    'create',
    'bound',
    '--scopes',
    'sign',
    ...limits,
    '--fixed-claims',
    '{"tier":2}',
    '--rate-limit',
    '0.5',
  ]);
  expect(created.stderr).toContain('counts as one value');
  const policy = {
    key_sets: ['a', 'b'],
    audiences: ['api', 'web'],
    subjects: ['CN=x,O=*'],
    fixed_claims: { tier: 2 },
    rate_limit: 0.5,
    allowed_claims: [],
    types: [],
  };
  expect((await json(['clients', 'get', 'bound'])).policy).toEqual(policy);
  const update = async (...flags: string[]) => (await json(['clients', 'update', 'bound', ...flags])).policy;
  expect(await update('--expires-at', '2999-01-01T00:00:00Z')).toEqual(policy);
  expect(await update('--max-ttl', '5m', '--unset', 'audiences')).toEqual({
    ...policy,
    max_ttl: '300s',
    audiences: [],
  });
  const inexact = await cli(['clients', 'update', 'bound', '--fixed-claims', '{"n":12345678901234567891}']);
  expect(inexact).toMatchObject({ code: 2, stderr: expect.stringContaining('claim "n" holds a number') });
  const alone = { key_sets: [], audiences: ['api'], subjects: [], allowed_claims: [], types: [] };
  expect(await update('--unset', 'policy', '--audiences', 'api')).toEqual(alone);
  expect(await update('--unset', 'policy')).toBeUndefined();
});

test('audit finds a target by its kid or name, and says when it cannot', async () => {
  const key = await server.admin('POST', 'signing-keys', { algorithm: 'ES256' });
  const client = await server.admin('POST', 'clients', { name: 'twin', scopes: ['read'] });
  const targets = async (name: string) =>
    (await json(['audit', `--target=${name}`])).data.map(({ target }: any) => target);
  expect([await targets(key.kid), await targets('twin')]).toEqual([[key.id], [client.id]]);
  await server.admin('POST', 'key-sets', { name: 'twin' });
  expect(await cli(['audit', '--target', 'twin'])).toMatchObject({
    stdout: expect.stringContaining('key_set.created'),
    stderr: expect.stringContaining(`--target ${client.id}`),
  });
  expect((await cli(['audit', '--target', 'nobody'])).stderr).toContain('nothing has the id or name');
});

test('a misspelt audit filter does not pass for an empty trail', async () => {
  expect(await cli(['audit', '--action', 'key.revoke'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('key.revoked'),
  });
  expect((await cli(['audit', '--key-set', 'defualt'])).stderr).toContain('there is no key set "defualt"');
  expect((await cli(['audit', '--key-set', 'default'])).stderr).toBe('');
});

test.each([
  [['clients', 'update', 'admin', '--fixed-claims', '{"a":1}', '--fixed-claims', '{"b":1}'], 'given twice'],
  [['verify', '--aud', 'a', '--aud', 'b'], '--aud is given twice'],
  [['sets', 'update', 'default', '--issuer', '--json'], '--issuer has no value before --json'],
  [['clients', 'create', 'open', '--scopes', 'sign', '--reason', '--subjects=u-*'], 'before --subjects'],
  [['sign', '--claim', 'exp=1900000000'], 'use --claims'],
  [['audit', '--since', '3600'], '3600s'],
  [['sign', '--claims', '{a:1}'], '--claims'],
  [['clients', 'update', 'admin', '--fixed-claims', '{a:1}'], '--fixed-claims'],
  [['sets', 'update', 'default', '--strict-activation', '--no-strict-activation'], 'contradict'],
  [['keys', 'list', '--order', 'created_at,created-at:desc'], 'twice'],
])('the mistake in %j is refused', async (args, message) => {
  expect(await cli(args)).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
});

test('a value that is spelt like a flag can still be given', async () => {
  await ok(['sets', 'create', 'dashes', '--reason=--json']);
  expect((await json(['audit', '--target', 'dashes'])).data).toMatchObject([{ reason: '--json' }]);
});

test('control characters reach the terminal escaped, and scripts unchanged', async () => {
  const reason = 'a\x1b[2J\r\nb\x9b\u202ec';
  await server.admin('POST', 'key-sets', { name: 'garbled', reason });
  expect(await ok(['audit', '--target', 'garbled'])).toContain('a\\u001b[2J\\u000d\\u000ab\\u009b\\u202ec\n');
  const text = await ok(['audit', '--target', 'garbled', '--json']);
  expect(text).toMatch(/^[ -~]+\n$/);
  expect(JSON.parse(text).data[0].reason).toBe(reason);
});

test('jwks needs no credential', async () => {
  await server.activeKey();
  expect(JSON.parse(await ok(['jwks'], { env: { KEYTURN_TOKEN: undefined } }))).toEqual(await server.jwks());
  expect(await cli(['jwks', '--key-set', 'absent'])).toMatchObject({ code: 1, stdout: '' });
});
