import { join } from 'node:path';
import { tempDir } from './cleanup.js';
import { run } from './cli.js';

/** Compiles one file against Debian's Go libraries, and returns the program. */
export async function buildGo(source: string) {
  const program = join(tempDir(), 'program');
  const env = { GO111MODULE: 'off', GOPATH: '/usr/share/gocode', CGO_ENABLED: '0' };
  const { code, stderr } = await run('go', ['build', '-o', program, source], { env });
  if (code !== 0) throw new Error(stderr);
  return program;
}
