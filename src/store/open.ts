import { systemClock, type Clock } from '../core/clock.js';
import { ConfigError, systemCodeOf } from '../core/errors.js';
import type { Backend } from './backend.js';
import { isUrl } from './postgres/url.js';

export interface OpenOptions {
  /** Whether a SQLite file that does not exist is made. */
  create?: boolean;
  /** For SQLite. PostgreSQL has its own. */
  clock?: Clock;
}

/** Loads only the driver that the location needs. */
export async function openBackend(location: string, options: OpenOptions = {}): Promise<Backend> {
  if (location.trim() === '')
    throw new ConfigError('the database is not named; give a file path or a postgres:// URL');
  if (isUrl(location)) return new (await import('./postgres/backend.js')).PostgresBackend(location);
  const { create = false, clock = systemClock } = options;
  const { SqliteBackend } = await import('./sqlite/backend.js');
  return new SqliteBackend(location, create ? 'create' : 'write', clock);
}

/** An error at start-up as the operator should see it. */
export function explained(backend: Backend, error: unknown): unknown {
  const outage = backend.explain(error);
  if (!outage) return error;
  const message = `cannot use the database ${backend.name}: ${outage.message}`;
  return new (outage.lasting ? ConfigError : Error)(message, { cause: error });
}

/** For a command's one use of a database: closes it afterwards, and explains its errors. */
export async function closingAfter<T>(backend: Backend, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw explained(backend, error);
  } finally {
    await backend.close();
  }
}

/** Whether another process had SQLite's lock. The error may have been `explained`. */
export function isBusy(error: unknown): boolean {
  return (systemCodeOf(error) ?? systemCodeOf((error as Error).cause))?.startsWith('SQLITE_BUSY') === true;
}
