import { beforeAll, expect, test } from 'vitest';
import { jtiOf, recordingSet, startVerifying, verdict } from '../ledger/support.js';
import type { TestServer } from '../support/server.js';
import { commandsFor, type Commands } from './support.js';

let server: TestServer;
let commands: Commands;
let main: Awaited<ReturnType<typeof recordingSet>>;

beforeAll(async () => {
  server = await startVerifying();
  commands = commandsFor(server);
  main = await recordingSet(server);
});

test('jwts list pages through a search, and a subject cannot move the cursor', async () => {
  const sub = 'ann\x1b[2J';
  const [older, newer] = [await main.sign({ sub }), await main.sign({ sub })];
  const search = ['jwts', 'list', '--sub', sub, '--since', '1h', '--per-page', '1'];
  const { stdout, stderr } = await commands.cli(search);
  expect(stdout).toMatch(new RegExp(`^TIME .*\n.* admin .* ann\\\\u001b\\[2J .* ${jtiOf(newer)} .*\n$`));
  const cursor = /--cursor (\S+)/.exec(stderr)![1]!;
  expect((await commands.json([...search, '--cursor', cursor])).data).toMatchObject([{ jti: jtiOf(older) }]);
});

test('jwts revoke counts, and goes ahead only on a yes', async () => {
  const jwt = await main.sign({ sub: 'bob' });
  const revoke = ['jwts', 'revoke', '--sub', 'bob'];
  expect(await commands.ok([...revoke, '--dry-run', '--yes'])).toContain(
    'would revoke 1 live JWT of sub "bob"',
  );
  expect(await commands.cli(revoke)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('1 live JWT'),
  });
  expect(await commands.cli(['jwts', 'revoke', '--yes'])).toMatchObject({ code: 2 });
  expect(await commands.ok([...revoke, '--client', 'admin', '--dry-run'])).toContain(
    '1 live JWT of sub "bob" and client "admin"',
  );
  expect(await verdict(server, jwt)).toBe('valid');
  expect((await commands.onTerminal(revoke, { input: 'y\n' })).stdout).toContain('Revoked 1 live JWT.');
  expect(await verdict(server, jwt)).toBe('revoked');
});

test('verify --online knows of a revocation, which the JWKS does not', async () => {
  const input = `Bearer ${await main.sign({ sub: 'cat', aud: 'api' })}\r\n`;
  expect(JSON.parse(await commands.ok(['verify', '--online', '--aud', 'api'], { input }))).toMatchObject({
    sub: 'cat',
  });
  expect(await commands.json(['jwts', 'revoke', '--sub', 'cat', '--yes'])).toEqual({ revoked: 1 });
  const refused = { code: 1, stdout: '', stderr: expect.stringContaining('revoked') };
  expect(await commands.cli(['verify', '--online'], { input })).toMatchObject(refused);
  expect(await commands.cli(['verify', '--key-set', main.name], { input })).toMatchObject({ code: 0 });
  expect(await commands.cli(['verify', '--online', '--iss', 'x'], { input })).toMatchObject({ code: 2 });
});
