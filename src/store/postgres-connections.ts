import { setTimeout as sleep } from 'node:timers/promises';
import type { PostgresPool, PostgresPoolClient } from 'kysely';
import pg from 'pg';
import { ConnectionError } from './postgres-faults.js';

const TIMEOUT_MS = 5000;
const RELISTEN_MS = 1000;
/** SQLSTATEs of a connection that is lost, or that leads to a standby. */
const UNFIT = /^(08|25|55000|57P)/;
const ignore = (): void => undefined;

function configFor(url: string): pg.ClientConfig {
  const types = new pg.TypeOverrides();
  // Times and counters, all far below 2^53.
  types.setTypeParser(pg.types.builtins.INT8, Number);
  return {
    connectionString: url,
    fallback_application_name: 'keyturn',
    connectionTimeoutMillis: TIMEOUT_MS,
    query_timeout: TIMEOUT_MS,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    types,
  };
}

/**
 * The driver reads the URL's TLS files for each new client, and the pool makes some where nobody can catch a failure.
 * So only a first reading may throw: after that, the last good one stands in.
 */
function steadyClient(url: string): typeof pg.Client {
  let lastGood: pg.ClientConfig | undefined;
  const read = (): pg.ClientConfig => {
    try {
      const config = configFor(url);
      const client = new pg.Client(config) as pg.Client & { connectionParameters: pg.ClientConfig };
      const { connectionParameters, password } = client;
      lastGood = { ...config, ...connectionParameters, password, connectionString: undefined };
    } catch (error) {
      if (!lastGood) throw error;
    }
    return lastGood;
  };
  return class extends pg.Client {
    constructor() {
      super(read());
    }
  };
}

function classify(error: unknown): Error {
  return error instanceof pg.DatabaseError ? error : new ConnectionError(error);
}

/** A pool that never reuses a connection which has timed out, since its answer might still come. */
export function createPool(url: string): PostgresPool {
  const limits = { max: 6, connectionTimeoutMillis: TIMEOUT_MS, allowExitOnIdle: true };
  const pool = new pg.Pool({ ...limits, Client: steadyClient(url) }).on('error', ignore);
  pool.on('connect', (client) => client.on('error', ignore));
  return {
    async connect() {
      let client: pg.PoolClient;
      try {
        client = await pool.connect();
      } catch (error) {
        throw classify(error);
      }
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
      return { query, release: () => client.release(broken) } as PostgresPoolClient;
    },
    end: () => pool.end(),
  };
}

/** Listens on a channel until the signal, through lost connections. */
export async function listen(
  url: string,
  channel: string,
  notified: () => void,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    let client: pg.Client | undefined;
    const drop = (): void => void client?.connection.stream.destroy();
    signal.addEventListener('abort', drop);
    try {
      const listening = (client = new pg.Client(configFor(url)));
      const ended = new Promise((resolve) =>
        listening.on('error', resolve).on('end', () => resolve(undefined)),
      );
      await listening.on('notification', notified).connect();
      await listening.query(`listen ${channel}`);
      await ended;
    } catch {
      // Polling reports an outage, and covers for it.
    }
    drop();
    signal.removeEventListener('abort', drop);
    await sleep(RELISTEN_MS, undefined, { signal }).catch(ignore);
  }
}
