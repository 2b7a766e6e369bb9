import { cpSync, existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { run, type RunOptions } from '../support/cli.js';
import { startDev } from '../support/dev.js';
import { moveIn } from './journey.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const SERVICE = `
import { KeyturnClient, KeyturnError, type ErrorCode } from 'keyturn/client';
declare const process: { env: Record<string, string | undefined> };

const client = new KeyturnClient({ address: process.env.ADDRESS, credential: process.env.KEYTURN_TOKEN });
const [result] = await client.signBatch([{ claims: { sub: 'from-node' }, ttl: 60 }]);
if (result.error) {
  const code: ErrorCode = result.error.code;
  throw new KeyturnError(code, result.error.message);
}
console.log(result.token.trim());
// @ts-expect-error: it would pass if the types were missing.
export const wrong = () => client.sign({}, { ttl: '15m' });
`;

async function succeed(program: string, args: string[], options: RunOptions) {
  // The registry may need the developer's CAs.
  const env = { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS, ...options.env };
  const { code, stdout, stderr } = await run(program, args, { ...options, env });
  if (code !== 0) throw new Error(`${program} ${args.join(' ')} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

async function tarball() {
  const directory = tempDir();
  await succeed('npm', ['pack', '--pack-destination', directory], { cwd: ROOT });
  return join(directory, readdirSync(directory)[0]);
}

/** A repository of the files as they are now, committed or not. */
async function gitUrl() {
  const cwd = tempDir();
  const files = await succeed('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: ROOT,
  });
  for (const file of files.split('\0').filter((name) => name && existsSync(join(ROOT, name)))) {
    cpSync(join(ROOT, file), join(cwd, file));
  }
  const commit = [
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    'commit',
    '--no-gpg-sign',
    '-m',
    'Test',
  ];
  for (const args of [['init'], ['add', '.'], commit]) await succeed('git', args, { cwd });
  return `git+${pathToFileURL(cwd)}`;
}

describe.each([
  ['npm pack', tarball],
  ['a git URL', gitUrl],
])('installed from %s', (_name, source) => {
  const cwd = tempDir();
  const command = join(cwd, 'node_modules/.bin/keyturn');
  let dev: Awaited<ReturnType<typeof startDev>>;
  let env: Record<string, string>;

  beforeAll(async () => {
    writeFileSync(join(cwd, 'package.json'), '{"private":true,"type":"module"}');
    await succeed('npm', ['install', '--no-audit', '--no-fund', await source(), 'oidc-provider@9'], {
      cwd,
      env: { JOBS: 'max' },
    });
    dev = await startDev([], { cwd, command: [command] });
    const credential = await succeed('cat', ['.keyturn/admin-token'], { cwd });
    env = { KEYTURN_URL: dev.url, KEYTURN_TOKEN: credential, ADDRESS: dev.grpc };
  });

  const subjectOf = async (input: string) =>
    JSON.parse(await succeed(command, ['verify'], { env, input })).sub;

  test('keyturn dev signs, and serves its pages', async () => {
    expect(await subjectOf(await succeed(command, ['sign', '--sub', 'user-1'], { env }))).toBe('user-1');
    for (const path of ['/console', '/openapi.json'])
      expect((await fetch(dev.url + path)).status, path).toBe(200);
  });

  test('the proto files, the docs and the systemd unit ship, and the sources do not', () => {
    const installed = join(cwd, 'node_modules/keyturn');
    for (const directory of ['proto', 'docs', 'deploy']) {
      const filesIn = (root: string) => readdirSync(join(root, directory), { recursive: true }).sort();
      expect(filesIn(installed)).toEqual(filesIn(ROOT));
    }
    expect(readdirSync(installed).filter((name) => /^(src|test|\..*)$/.test(name))).toEqual([]);
  });

  test('a service in TypeScript compiles against keyturn/client, and signs without an addon', async () => {
    writeFileSync(join(cwd, 'service.ts'), SERVICE);
    const options = { strict: true, module: 'nodenext', target: 'es2022', types: [] };
    writeFileSync(
      join(cwd, 'tsconfig.json'),
      JSON.stringify({ compilerOptions: options, files: ['service.ts'] }),
    );
    await succeed(join(ROOT, 'node_modules/.bin/tsc'), [], { cwd });
    expect(
      await subjectOf(await succeed(process.execPath, ['--no-addons', 'service.js'], { cwd, env })),
    ).toBe('from-node');
  });

  test('a team imports its key, signs through oidc-provider, finds the JWT and withdraws it', () =>
    moveIn([command], cwd, env));
});
