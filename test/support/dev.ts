import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { onCleanup } from './cleanup.js';
import { CLI, environment } from './cli.js';
import { withFreePorts } from './server.js';

/** A `keyturn dev` on free ports, once it has printed its calls. `command` starts another copy of Keyturn. */
export async function startDev(
  args: string[],
  { cwd, command = [process.execPath, CLI] }: { cwd?: string; command?: string[] } = {},
) {
  const child = spawn(command[0], [...command.slice(1), 'dev', ...withFreePorts(...args)], {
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
