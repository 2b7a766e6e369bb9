import { readFileSync } from 'node:fs';
import { CLI, run, type RunOptions } from './cli.js';
import type { TestServer } from './server.js';

/** The code blocks of a page of docs/. */
export function blocksOf(page: string) {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  return [...text.matchAll(/^ *```\w*\n(.*?)^ *```$/gms)].map(([, code]) => code!.replace(/^ *\$ /gm, ''));
}

/** Runs a block as typed, against the server. Returns what it prints, and throws if it fails. */
export async function follow(block: string, server: TestServer, { cwd, env }: RunOptions) {
  const script = `shopt -s inherit_errexit; keyturn() { '${process.execPath}' '${CLI}' "$@"; }\n${block}`;
  const { code, stdout, stderr } = await run('bash', ['-euo', 'pipefail', '-c', script], {
    cwd,
    env: { KEYTURN_URL: server.url, KEYTURN_TOKEN: server.credential, ...env },
  });
  if (code !== 0) throw new Error(`${block}ended with ${code}: ${stderr}`);
  return stdout;
}
