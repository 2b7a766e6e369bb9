import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The last commit of each format. */
const RELEASES = { 1: '8b33871', 2: 'd7c6c60' };
const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const read = (path: string) => JSON.parse(readFileSync(path, 'utf8'));

/** Whether every package that the release runs with is installed here, in the version that it locked. */
function canShareModules(directory: string) {
  return Object.entries<any>(read(join(directory, 'package-lock.json')).packages).every(([path, locked]) => {
    if (path === '' || locked.dev) return true;
    const file = join(ROOT, path, 'package.json');
    return existsSync(file) ? read(file).version === locked.version : locked.optional;
  });
}

/** Builds the release from the git history, under .cache, and returns the path of its command. */
export function releasedCli(format: keyof typeof RELEASES) {
  const commit = RELEASES[format];
  const directory = join(ROOT, '.cache', `release-${commit}-node${process.versions.modules}`);
  const modules = join(directory, 'node_modules');
  const inRelease = (program: string, args: string[], input?: Buffer) =>
    execFileSync(program, args, { cwd: directory, input, stdio: ['pipe', 'inherit', 'inherit'] });
  const sound = () => existsSync(join(modules, '.keyturn-own')) || canShareModules(directory);
  if (!existsSync(join(directory, 'dist/.built')) || !sound()) {
    rmSync(directory, { recursive: true, force: true });
    mkdirSync(directory, { recursive: true });
    inRelease('tar', ['-x'], execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: Infinity }));
    if (canShareModules(directory)) symlinkSync(join(ROOT, 'node_modules'), modules);
    else inRelease('sh', ['-c', 'npm ci && touch node_modules/.keyturn-own']);
    inRelease('bash', ['scripts/build.sh']);
  }
  return join(directory, 'dist/cli/main.js');
}
