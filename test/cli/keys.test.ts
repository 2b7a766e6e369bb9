import { beforeAll, expect, test } from 'vitest';
import { deploy, startServer, type TestServer } from '../support/server.js';
import { generatePair } from '../support/token-tools.js';
import { commandsFor, type Commands } from './support.js';

const KIDS = [
  '-Vh_starts-with-a-dash',
  '--json',
  '../a b&c=d+e%2F#?é<b>',
  '0b0e7b1c-3f6e-4c53-9d0a-6a1f3f6f2a11',
];

let server: TestServer;
let { cli, ok, json, onTerminal } = {} as Commands;
beforeAll(async () => {
  const deployment = await deploy();
  for (let index = 0; index <= KIDS.length; index++) {
    await generatePair(deployment.token, `old-${index}`, `0${index}`);
  }
  server = await startServer({ deployment });
  ({ cli, ok, json, onTerminal } = commandsFor(server));
  await server.admin('POST', 'key-sets', { name: 'adopted' });
});

async function newSet(name: string, settings = {}) {
  await server.admin('POST', 'key-sets', { name, algorithm: 'ES256', ...settings });
  const create = () => server.admin('POST', 'signing-keys', { key_set: name });
  return { active: await server.activeKey({ key_set: name }), pending: await create(), create };
}

const stateOf = async ({ id }: { id: string }) => (await server.admin('GET', `signing-keys/${id}`)).state;

test('the first key of a set is created and activated without a question', async () => {
  const key = await json(['keys', 'create', '--algorithm', 'ES384', '--reason', 'first']);
  expect(key).toMatchObject({ state: 'PENDING', key_set: 'default', public_key: { alg: 'ES384' } });
  expect(await cli(['keys', 'activate', key.kid])).toMatchObject({ code: 0, stdout: '' });
  const { text, body } = await server.rest('GET', `/api/v1/admin/signing-keys/${key.id}`);
  expect(body.state).toBe('ACTIVE');
  expect(await ok(['keys', 'get', key.id, '--json'])).toBe(`${text}\n`);
});

test('the list says what happens next to each key, and when', async () => {
  const { active: retired, pending: active, create } = await newSet('plans');
  await server.admin('POST', `signing-keys/${active.id}/activate`);
  const [revoked, next, spare] = [await create(), await create(), await create()];
  await server.admin('POST', `signing-keys/${revoked.id}/revoke`);
  expect(await ok(['keys', 'rotate', '--key-set', 'plans'])).toMatch(new RegExp(`^kid +${next.kid}$`, 'm'));
  const at = (await server.admin('GET', `signing-keys/${next.id}`)).activate_at.slice(0, 19);

  const lines = (await ok(['keys', 'list', '--key-set', 'plans'])).split('\n');
  const lineOf = ({ kid }: { kid: string }) => lines.find((line) => line.startsWith(kid));
  expect(lineOf(next)).toMatch(new RegExp(`PENDING .* starts signing in (3h|2h 5\\dm) \\(${at}Z\\)$`));
  expect(lineOf(active)).toMatch(new RegExp(`ACTIVE .* retires in .*\\(${at}Z\\)$`));
  expect(lineOf(spare)).toMatch(/PENDING .* safe to activate in (3h|2h 5\dm)/);
  expect(lineOf(retired)).toMatch(/RETIRED .* leaves the JWKS in 1d/);
  expect(lineOf(revoked)).toMatch(/REVOKED .* loses its private key in (7d|6d 23h)/);

  const page = await cli([
    'keys',
    'list',
    '--key-set',
    'plans',
    '--state',
    'pending',
    '--per-page',
    '1',
    '--order',
    'created_at',
    '--json',
  ]);
  expect(JSON.parse(page.stdout).data).toMatchObject([{ id: next.id }]);
  expect(page.stderr).toContain('Page 1 of 2');
});

test('an early activation needs a yes, and shows the warning of the server', async () => {
  const { pending } = await newSet('early');
  const refused = await cli(['keys', 'activate', pending.id], { input: 'y\n' });
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/may reject its JWTs.*--yes/) });
  expect(await stateOf(pending)).toBe('PENDING');
  const forced = await cli(['keys', 'activate', pending.id, '--yes']);
  expect(forced).toMatchObject({ code: 0, stderr: expect.stringMatching(/warning: .*publish_delay/) });
  expect(await stateOf(pending)).toBe('ACTIVE');
});

test('--yes does not override strict_activation, and --force does', async () => {
  const { pending } = await newSet('strict', { strict_activation: true });
  expect((await cli(['keys', 'activate', pending.id, '--yes'])).stderr).toContain('strict_activation');
  expect(await stateOf(pending)).toBe('PENDING');
  await ok(['keys', 'activate', pending.id, '--yes', '--force']);
  expect(await stateOf(pending)).toBe('ACTIVE');
});

test('revoking asks, names the heir, and goes ahead on a yes alone', async () => {
  const { active, pending } = await newSet('leak');
  const command = ['keys', 'revoke', active.kid, '--reason', 'leaked'];
  expect(await cli(command)).toMatchObject({ code: 1, stderr: expect.stringContaining('--yes') });
  const declined = await onTerminal(command, { input: '\n' });
  expect(declined.code).toBe(1);
  expect(declined.stdout).toContain(`Key "${pending.kid}", which verifiers may not have yet, takes over`);
  expect(await stateOf(active)).toBe('ACTIVE');
  expect((await onTerminal(command, { input: 'y\n' })).code).toBe(0);
  expect(await server.admin('GET', `signing-keys/${active.id}`)).toMatchObject({
    state: 'REVOKED',
    revocation_reason: 'leaked',
  });
  await ok(['keys', 'revoke', pending.id, '--yes', '--skip-replacement']);
  expect((await server.jwks('leak')).keys).toEqual([]);
});

test.each(KIDS)('the kid %s names its key, in whatever set', async (kid) => {
  const label = `old-${KIDS.indexOf(kid)}`;
  const { id } = await json(['keys', 'adopt', '--key-set', 'adopted', '--label', label, `--kid=${kid}`]);
  expect((await cli(['keys', 'revoke', id])).stderr).toContain('may have signed elsewhere');
  const name = kid === '--json' ? ['--', kid] : [kid];
  expect(JSON.parse(await ok(['keys', 'get', '--json', ...name]))).toMatchObject({ id, kid });
});

test('a name that fits two keys, or none, changes nothing', async () => {
  const { active } = await newSet('twins');
  const twin = await server.admin('POST', 'signing-keys/adopt', {
    key_set: 'adopted',
    label: `old-${KIDS.length}`,
    kid: active.id,
  });
  for (const [args, code, message] of [
    [[active.id], 1, `or the second by its id, ${twin.id}`],
    [[active.kid, '--key-set', 'adopted'], 1, 'there is no key'],
    [[''], 2, 'must not be empty'],
    [[active.kid, '--key-set', ''], 2, 'must not be empty'],
    [[active.kid, '--skip-replacment'], 2, 'too many arguments'],
  ] as const) {
    const refused = await cli(['keys', 'revoke', ...args, '--yes']);
    expect(refused).toMatchObject({ code, stderr: expect.stringContaining(message) });
  }
  expect([await stateOf(active), await stateOf(twin)]).toEqual(['ACTIVE', 'PENDING']);
});

test('colour is for terminals without NO_COLOR', async () => {
  expect((await onTerminal(['keys', 'list'])).stdout).toContain('\x1b[32mACTIVE');
  const plain = [
    (await onTerminal(['keys', 'list'], { env: { NO_COLOR: '1' } })).stdout,
    await ok(['keys', 'list']),
  ];
  for (const output of plain) expect(output).toMatch(/^KID +ALG[^]* ACTIVE /);
  expect(plain.join()).not.toContain('\x1b');
});
