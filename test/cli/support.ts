import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { onCleanup } from '../support/cleanup.js';
import { CLI, environment, keyturn, run, type RunOptions } from '../support/cli.js';
import { FREE_PORTS, type TestServer } from '../support/server.js';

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

/** A `keyturn dev` on free ports, once it has printed its calls. `command` starts another copy of Keyturn. */
export async function startDev(
  args: string[],
  { cwd, command = [process.execPath, CLI] }: { cwd?: string; command?: string[] } = {},
) {
  const child = spawn(command[0], [...command.slice(1), 'dev', ...FREE_PORTS, ...args], {
    cwd,
    env: environment(),
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal);
  const stop = (signal: NodeJS.Signals = 'SIGTERM') => (child.kill(signal), exited);
  onCleanup(() => stop('SIGKILL'));
  let greeting = '';
  await new Promise<void>((resolve, reject) => {
    child.stderr
      .setEncoding('utf8')
      .on('data', (text) => /jwks\.json'?\n/.test((greeting += text)) && resolve());
    void exited.then((code) => reject(new Error(`keyturn dev ended with ${code}: ${greeting}`)));
  });
  const [url, grpc] = [/REST and Connect +(.+)/, /gRPC +(.+)/].map((pattern) => pattern.exec(greeting)![1]);
  return { pid: child.pid, greeting, url, grpc, stop };
}
