import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { onCleanup } from './cleanup.js';

export const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface RunOptions {
  env?: Record<string, string | undefined>;
  input?: string | Buffer;
  cwd?: string;
}

/** The developer's own Keyturn settings, forced colour, and CAs, which take Node longer to load than the rest of its start. */
const NOT_INHERITED = /^KEYTURN_(?!SOFTHSM)|^FORCE_COLOR$|^NODE_EXTRA_CA_CERTS$/;

/** This process's other variables, with `extra`. */
export function environment(extra: RunOptions['env'] = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !NOT_INHERITED.test(name));
  return { ...Object.fromEntries(inherited), ...extra };
}

/** Runs any program to its end. */
export async function run(program: string, args: string[], { env, input = '', cwd }: RunOptions = {}) {
  const child = spawn(program, args, { env: environment(env), cwd });
  onCleanup(() => child.kill('SIGKILL'));
  let [stdout, stderr] = ['', ''];
  child.stdout.setEncoding('utf8').on('data', (text) => (stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (stderr += text));
  child.stdin.on('error', () => undefined).end(input);
  const [code] = await once(child, 'close');
  return { code: code as number | null, stdout, stderr };
}

export function keyturn(args: string[], options?: RunOptions) {
  return run(process.execPath, [CLI, ...args], options);
}

export function isRunning(pid: number): boolean {
  try {
    // An orphan that nobody has reaped has still ended.
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}
