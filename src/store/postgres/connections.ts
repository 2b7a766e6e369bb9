import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../core/errors.js';
import type { PostgresPool, PostgresPoolClient } from 'kysely';
import pg from 'pg';
import { explainConnection, isAboutTls, noPrimary, notPrimary, offersNoTls } from './faults.js';
import { guardLogin, passwordFor } from './login.js';
import { nameOf, type Security, type Server, type Settings } from './settings.js';
import { TlsFiles } from './tls.js';

const CONNECT_MS = 5000;
/** The server gives a statement up first. Were Keyturn the first, the statement would run on beside its retry. */
const GRACE_MS = 500;
const RELISTEN_MS = 1000;
/** SQLSTATEs of a connection that is lost, or that leads to a standby. */
const UNFIT = /^(08|25|55000|57P)/;
/** How pg's pool says that the wait for one of its connections was too long. */
const POOL_FULL = 'timeout exceeded when trying to connect';
const ignore = (): void => undefined;

export interface PoolLimits {
  max: number;
  /** For one statement, or 0 for none. */
  statementMs: number;
}

function classify(error: unknown): Error {
  return error instanceof pg.DatabaseError ? error : explainConnection(error);
}

/** Never reuses a connection which has timed out, since its answer might still come. */
function lend(client: pg.PoolClient): PostgresPoolClient {
  let broken: Error | undefined;
  const query = async (text: string, values: unknown[]): Promise<unknown> => {
    if (broken) throw broken;
    try {
      return await client.query(text, values);
    } catch (error) {
      const failure = classify(error);
      if (!(error instanceof pg.DatabaseError) || UNFIT.test(error.code ?? '')) broken = failure;
      throw failure;
    }
  };
  // Kysely asks to discard one whose rollback has failed.
  return { query, release: (discard?: boolean) => client.release(broken ?? discard) } as PostgresPoolClient;
}

/** Connections to whichever of the servers is the primary. All pools stay with it until it fails one of them. */
export class Connections {
  private primary = 0;
  private readonly tls: TlsFiles;
  private dropListener = ignore;

  constructor(private readonly settings: Settings) {
    this.tls = new TlsFiles(settings.given);
    // Now, since the pool makes clients where nobody can catch a failure.
    const hasFiles = Object.keys(settings.given).some((name) => /^ssl(rootcert|cert|key|crl)/.test(name));
    if (hasFiles && settings.servers.some(({ security }) => security.join() !== 'clear')) this.tls.read();
  }

  /** Whether a primary that takes no writes is passed over, as a standby always is. */
  get needsWritable(): boolean {
    return this.settings.given.target_session_attrs === 'read-write';
  }

  /** Has the next connections try the other servers first. */
  moveOn(): void {
    this.primary = (this.primary + 1) % this.settings.servers.length;
    this.dropListener();
  }

  pool(limits: PoolLimits): PostgresPool {
    const { connect, end } = this.pools(limits);
    return { connect: async () => lend(await connect()), end };
  }

  /** Listens on a channel until the signal, through lost connections and fail-overs. */
  async listen(channel: string, notified: () => void, signal: AbortSignal): Promise<void> {
    const { connect, end } = this.pools({ max: 1, statementMs: CONNECT_MS });
    signal.addEventListener('abort', () => this.dropListener());
    while (!signal.aborted) {
      let client: pg.PoolClient | undefined;
      try {
        const listening = (client = await connect());
        signal.throwIfAborted();
        const ended = new Promise<void>((resolve) => {
          listening.on('error', () => resolve()).on('end', (this.dropListener = resolve));
        });
        await Promise.race([ended, listening.on('notification', notified).query(`listen ${channel}`)]);
        await ended;
      } catch {
        // Polling reports an outage, and covers for it.
      }
      client?.connection.stream.destroy();
      client?.release(true);
      await sleep(RELISTEN_MS, undefined, { signal }).catch(ignore);
    }
    await end();
  }

  /** A pool for each server and way to reach it. Only one is in use at a time, and the others empty. */
  private pools(limits: PoolLimits): { connect: () => Promise<pg.PoolClient>; end: () => Promise<void> } {
    const routes = this.settings.servers.map((server, index) => ({
      index,
      server,
      pools: server.security.map((security) => this.poolFor(server, security as Security, limits)),
    }));
    const connect = async (): Promise<pg.PoolClient> => {
      const failures: [string, Error][] = [];
      const first = this.primary;
      for (const { index, server, pools } of [...routes.slice(first), ...routes.slice(0, first)]) {
        try {
          const client = await connectEitherWay(pools);
          if (index !== first) {
            this.primary = index;
            this.dropListener();
          }
          return client;
        } catch (error) {
          // A full pool says nothing against its server, and the next may be a former primary.
          if (routes.length === 1 || messageOf(error) === POOL_FULL) throw classify(error);
          failures.push([nameOf(server), classify(error)]);
        }
      }
      throw noPrimary(failures);
    };
    const end = async (): Promise<void> => {
      await Promise.all(routes.flatMap(({ pools }) => pools.map((pool) => pool.end())));
    };
    return { connect, end };
  }

  private poolFor(server: Server, security: Security, { max, statementMs }: PoolLimits): pg.Pool {
    const { settings, tls, needsWritable } = this;
    const { given } = settings;
    const connectMs = Number(given.connect_timeout) > 0 ? 1000 * Number(given.connect_timeout) : CONNECT_MS;
    const types = new pg.TypeOverrides();
    // Times and counters, all far below 2^53.
    types.setTypeParser(pg.types.builtins.INT8, Number);
    const encrypted = security !== 'clear';
    const config: pg.ClientConfig = {
      host: server.address,
      port: server.port,
      user: settings.user,
      database: settings.database,
      password: () => passwordFor(settings, server),
      options: given.options,
      application_name: given.application_name ?? given.fallback_application_name ?? 'keyturn',
      enableChannelBinding: encrypted && (given.channel_binding ?? 'disable') !== 'disable',
      sslnegotiation: encrypted && given.sslnegotiation === 'direct' ? 'direct' : 'postgres',
      connectionTimeoutMillis: connectMs,
      query_timeout: statementMs && statementMs + GRACE_MS,
      keepAlive: given.keepalives !== '0',
      keepAliveInitialDelayMillis: 1000 * Math.max(0, Number(given.keepalives_idle ?? 10)),
      types,
    };
    class Client extends pg.Client {
      constructor() {
        super({ ...config, ssl: tls.optionsFor(server, security) });
        guardLogin(this.on('error', ignore), given);
      }
    }
    // Not among the start-up parameters, where a pooler would refuse it.
    const greeting = `select set_config('statement_timeout', '${statementMs}', false), pg_is_in_recovery() as standby,
      current_setting('transaction_read_only') = 'on' as frozen`;
    const onConnect = async (client: pg.ClientBase): Promise<void> => {
      const [state] = (await client.query<{ standby: boolean; frozen: boolean }>(greeting)).rows;
      if (state?.standby) throw notPrimary('it is a standby');
      if (state?.frozen && needsWritable) throw notPrimary('it is read-only');
    };
    const connectionTimeoutMillis = Math.max(connectMs, CONNECT_MS) + GRACE_MS;
    // eslint-disable-next-line @typescript-eslint/no-misused-promises -- The pool waits for it; its types do not say so.
    return new pg.Pool({ max, connectionTimeoutMillis, allowExitOnIdle: true, Client, onConnect }).on(
      'error',
      ignore,
    );
  }
}

/** Of a server's two ways, the one that has worked is tried first from then on. */
async function connectEitherWay(pools: pg.Pool[]): Promise<pg.PoolClient> {
  const [first, second] = pools as [pg.Pool, pg.Pool?];
  try {
    return await first.connect();
  } catch (error) {
    if (!second || !isAboutTls(error)) throw error;
    const client = await second.connect().catch((other: unknown) => {
      throw offersNoTls(other) ? error : other;
    });
    pools.splice(0, 2, second, first);
    return client;
  }
}
