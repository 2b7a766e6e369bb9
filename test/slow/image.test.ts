import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { keyturn, run } from '../support/cli.js';
import { freePort } from '../support/port.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** Kept between runs, for the layer with the compiled addons. */
const STORAGE = ['--root', join(ROOT, '.cache/image/storage'), '--runroot', join(ROOT, '.cache/image/run')];
const MODULE = '/opt/vendor/libvendor-pkcs11.so';
const HOME = '/var/lib/keyturn';

/** What a container engine does: a read-only root with one volume, the image's user, and the command as process 1. */
const ENTER = `root=$1 volume=$2 user=$3; shift 3
  mount --bind "$root" "$root"; mount -o remount,bind,ro "$root"
  mount --bind "$volume" "$root${HOME}"; mount -t proc proc "$root/proc"; mount --rbind /dev "$root/dev"
  exec chroot --userspec="$user" "$root" "$@"`;

const volume = tempDir();
let root: string;
let config: { User: string; Entrypoint: string[]; Cmd: string[]; Env: string[] };

const buildah = (...args: string[]) =>
  execFileSync('buildah', [...STORAGE, ...args], {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  }).trim();
const build = (tag: string, ...args: string[]) =>
  buildah('build', '--isolation=chroot', '--layers', '--pull-never', '--tag', tag, ...args);

/** The arguments of unshare. */
function inImage(...command: string[]) {
  const env = [
    ...config.Env,
    `SOFTHSM2_CONF=${HOME}/softhsm2.conf`,
    `KEYTURN_DATABASE=${HOME}/keyturn.db`,
    `KEYTURN_PKCS11=pkcs11:token=prod?module-path=${MODULE}&pin-source=${HOME}/pin`,
  ];
  const enter = ['sh', '-ec', ENTER, 'enter', root, volume, config.User];
  return ['--mount', '--pid', '--kill-child', ...enter, 'env', '-i', ...env, ...command];
}

beforeAll(() => {
  if (process.getuid?.() !== 0) throw new Error('debootstrap and the mounts need root');
  execFileSync('bash', [join(ROOT, 'test/slow/image-base.sh'), ...STORAGE], { stdio: 'inherit' });
  build('keyturn', '--build-arg=BASE=localhost/keyturn-base', '--build-arg=PACKAGES=softhsm2', ROOT);
  // SoftHSM's module stands in for a vendor's.
  const context = tempDir();
  writeFileSync(
    join(context, 'Dockerfile'),
    `FROM localhost/keyturn\nCOPY --from=localhost/keyturn /usr/lib/*/softhsm/libsofthsm2.so ${MODULE}\n`,
  );
  build('keyturn-vendor', context);
  const container = buildah('from', '--pull-never', 'localhost/keyturn-vendor');
  onCleanup(() => buildah('rm', container));
  root = buildah('mount', container);
  config = JSON.parse(buildah('inspect', container)).OCIv1.config;

  mkdirSync(join(volume, 'tokens'));
  writeFileSync(join(volume, 'softhsm2.conf'), `directories.tokendir = ${HOME}/tokens\n`);
  writeFileSync(join(volume, 'pin'), '123456\n');
  for (const path of [volume, join(volume, 'tokens')]) chownSync(path, 10_001, 10_001);
});

test('it is not root, cannot write to its root, and has no compiler or build tool', async () => {
  const script = 'id -un; touch /tmp/x; for p in cc c++ gcc g++ make python3; do command -v $p; done';
  const { stdout, stderr } = await run('unshare', inImage('sh', '-c', script));
  expect([stdout, stderr]).toEqual(['keyturn\n', expect.stringContaining('Read-only file system')]);
  for (const path of [
    'src',
    'node_modules/typescript',
    'node_modules/@bufbuild/buf',
    'node_modules/oidc-provider',
  ])
    expect(existsSync(join(root, 'opt/keyturn', path)), path).toBe(false);
});

test("it signs through a vendor's module, and ends cleanly as process 1", async () => {
  const makeToken = 'softhsm2-util --init-token --free --label prod --pin 123456 --so-pin 654321';
  expect(await run('unshare', inImage(...makeToken.split(' ')))).toMatchObject({ code: 0 });
  const init = await run('unshare', inImage(...config.Entrypoint, 'init'));
  expect(init).toMatchObject({ code: 0 });

  const url = `http://127.0.0.1:${await freePort()}`;
  const listeners = ['--listen', new URL(url).host, '--grpc-listen', '127.0.0.1:0'];
  const unshare = spawn('unshare', inImage(...config.Entrypoint, ...config.Cmd, ...listeners), {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const exited = once(unshare, 'close');
  onCleanup(() => (unshare.kill('SIGKILL'), exited));
  const statusOf = async (path: string) => (await fetch(url + path).catch(() => undefined))?.status;
  for (const path of ['/readyz', '/console', '/openapi.json'])
    await expect.poll(() => statusOf(path)).toBe(200);

  const env = { KEYTURN_URL: url, KEYTURN_TOKEN: init.stdout };
  const cli = async (line: string, input?: string) => (await keyturn(line.split(' '), { env, input })).stdout;
  await cli('clients update admin --scopes admin,sign');
  await cli(`keys activate ${JSON.parse(await cli('keys create --json')).id}`);
  expect(JSON.parse(await cli('verify', await cli('sign --sub user-1')))).toMatchObject({ sub: 'user-1' });

  // unshare passes no signal on to its child.
  const [child] = /\d+/.exec(readFileSync(`/proc/${unshare.pid}/task/${unshare.pid}/children`, 'utf8'))!;
  process.kill(Number(child));
  expect(await exited).toEqual([0, null]);
});
