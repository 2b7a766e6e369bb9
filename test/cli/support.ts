import { CLI, keyturn, run, type RunOptions } from '../support/cli.js';
import type { TestServer } from '../support/server.js';

/** Runs commands against a server, with its credential in KEYTURN_TOKEN. */
export function commandsFor(server: TestServer) {
  const variables = (extra: RunOptions['env']) => ({
    KEYTURN_URL: server.url,
    KEYTURN_TOKEN: server.credential,
    ...extra,
  });
  const cli = (args: string[], options: RunOptions = {}) =>
    keyturn(args, { ...options, env: variables(options.env) });

  /** Standard output. Throws unless the command succeeds. */
  const ok = async (args: string[], options?: RunOptions) => {
    const { code, stdout, stderr } = await cli(args, options);
    if (code !== 0) throw new Error(`keyturn ${args.join(' ')} ended with ${code}: ${stderr}`);
    return stdout;
  };
  const json = async (args: string[]) => JSON.parse(await ok([...args, '--json']));

  /** On a real terminal, where both streams arrive as `stdout`. */
  const onTerminal = (args: string[], { env, input }: RunOptions = {}) => {
    const line = [process.execPath, CLI, ...args]
      .map((word) => `'${word.replaceAll("'", "'\\''")}'`)
      .join(' ');
    const plain = {
      SHELL: '/bin/sh',
      TERM: 'xterm',
      CI: undefined,
      NO_COLOR: undefined,
      FORCE_COLOR: undefined,
    };
    return run('script', ['-qec', line, '/dev/null'], { input, env: variables({ ...plain, ...env }) });
  };
  return { cli, ok, json, onTerminal };
}

export type Commands = ReturnType<typeof commandsFor>;
