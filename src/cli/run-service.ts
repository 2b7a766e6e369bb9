import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import type { Command } from 'commander';
import type { HsmOptions } from '../hsm/options.js';
import { checkServerOptions } from '../server/options.js';
import type { Server } from '../server/server.js';
import { Service } from '../server/service.js';
import { Store } from '../store/store.js';
import { mistypedVariables, readSwitch } from './flags.js';
import { checkJwksFiles } from './issuer-flags.js';
import { JsonLog } from '../operations/log.js';
import { serverOptions, type ServerFlags } from './server-flags.js';

export interface RunOptions {
  /** Has `serverFlags`, parsed. */
  command: Command;
  database: string;
  /** Whether a SQLite file that does not exist is made. */
  create: boolean;
  hsm: HsmOptions;
  maxStaleness: number;
  /** Runs once the token has been tried, before any listener opens. */
  prepare?(service: Service): Promise<void>;
  announce?(server: Server): void;
}

/** A token that takes longer than this to answer does not keep the JWKS waiting. */
const TOKEN_WAIT_MS = 2000;
/** With --shutdown-delay other replicas serve the JWKS, and their proxy may take an open port for a ready one. */
const TOKEN_WAIT_BEHIND_PROXY_MS = 15_000;

/**
 * V8 takes calls that wait for the token for long-lived data, and on a large machine lets the heap grow fourfold before
 * it collects them. Without these the process needs 100 MB more under load, and a batch a quarter more of its time.
 */
const HEAP_FLAGS = ['--no-allocation-site-pretenuring', '--heap-growing-percent=50'];
/** So little survives in the young generation that waking other threads to collect it costs more than they save. */
const COLLECTOR_FLAGS = [
  '--no-parallel-scavenge',
  '--no-minor-gc-task',
  '--no-concurrent-array-buffer-sweeping',
];

function stopSignal(): Promise<string> {
  return new Promise((resolve) => {
    // Later ones are ignored: npm passes on the Ctrl-C that the terminal has already sent.
    for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, resolve);
  });
}

/** Runs Keyturn until a signal stops it. Rejects if it cannot start. */
export async function runService(options: RunOptions): Promise<void> {
  const { command, hsm, maxStaleness } = options;
  const flags = command.opts<ServerFlags>();
  const settings = serverOptions(flags);
  checkServerOptions(settings);
  const allowUnlogged = readSwitch(flags.allowUnlogged, '--allow-unlogged');
  await checkJwksFiles(settings.jwtCallers);
  for (const flag of [...HEAP_FLAGS, ...COLLECTOR_FLAGS]) setFlagsFromString(flag);
  const stopped = stopSignal();
  let server: Server | undefined;
  // The PIN file needs no reload: it is read at each login.
  process.on('SIGHUP', () => server?.reloadTls());
  // Node would open a debugger, in a process that holds credentials.
  process.on('SIGUSR1', () => undefined);

  const store = await Store.open(options.database, { create: options.create });
  const log = new JsonLog(allowUnlogged);
  for (const name of mistypedVariables(command))
    log.warn('variable.unknown', { name, message: 'no flag reads it; check its spelling' });
  const kubernetesKeySet = settings.addresses.kubernetes && flags.kubernetesKeySet;
  const waysIn = {
    certificates: settings.tls?.clientCa !== undefined,
    workloadIssuer: settings.jwtCallers?.workloads?.issuer,
  };
  const service = new Service(store, { hsm, maxStaleness, waysIn, kubernetesKeySet }, log);
  log.writer.onDrop = (lines) => (service.metrics.droppedLines += lines);
  try {
    await service.load();
    const connected = service.connect();
    const waitMs = settings.shutdownDelay > 0 ? TOKEN_WAIT_BEHIND_PROXY_MS : TOKEN_WAIT_MS;
    const [{ Server }] = await Promise.all([
      // The listeners' libraries load while the host process starts.
      import('../server/server.js'),
      options.prepare ? connected : Promise.race([connected, sleep(waitMs)]),
    ]);
    await options.prepare?.(service);
    if (service.directory.isEmpty) {
      log.warn('database.no_clients', {
        message: 'nobody can call the API yet; run keyturn init on this database',
      });
    }

    server = new Server(service, settings);
    await server.listen();
    service.run();
    const addresses = [...server.listeners].map(([name, { address }]) => [name, address] as const);
    log.info('server.listening', {
      ...Object.fromEntries(addresses),
      tls: !!settings.tls,
      mutual_tls: waysIn.certificates,
      pid: process.pid,
    });
    options.announce?.(server);
    log.info('server.stopping', { signal: await Promise.race([stopped, connected.then(() => stopped)]) });
    await server.withdraw();
  } finally {
    service.readiness.stopping = true;
    await server?.close();
    await service.close();
    await log.close();
  }
}
