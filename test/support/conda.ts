import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

/** The path of a program from conda-forge, installed under .cache at its first use. For slow suites and benchmarks. */
export function condaProgram(spec: string, program: string) {
  const prefix = fileURLToPath(new URL(`../../.cache/conda/${spec.replace(/\W+/g, '-')}`, import.meta.url));
  const path = `${prefix}/bin/${program}`;
  if (existsSync(path)) return path;
  console.error(`Installing ${spec} from conda-forge`);
  try {
    const args = [
      'create',
      '--yes',
      '--quiet',
      '--prefix',
      prefix,
      '--override-channels',
      '-c',
      'conda-forge',
      spec,
    ];
    execFileSync('micromamba', args, { stdio: ['ignore', 'ignore', 'inherit'] });
  } catch (error: any) {
    throw error.code === 'ENOENT'
      ? new Error(`${program} comes from conda-forge; install micromamba`)
      : error;
  }
  return path;
}
