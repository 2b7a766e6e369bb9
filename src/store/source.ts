import { systemClock } from '../core/clock.js';
import { ConfigError } from '../core/errors.js';
import { explained } from './open.js';
import { SqliteBackend } from './sqlite.js';
import { readVersion } from './upgrade.js';

/** Opens a SQLite database that is to be copied. It is neither migrated nor written. */
export async function withSource<T>(
  path: string,
  work: (source: SqliteBackend, version: number) => Promise<T>,
): Promise<T> {
  const source = new SqliteBackend(path, 'read', systemClock);
  try {
    const version = await source.snapshot((db) => readVersion(db, source));
    if (version === 0) throw new ConfigError(`the database ${source.name} is empty; check the path`);
    return await work(source, version);
  } catch (error) {
    throw explained(source, error);
  } finally {
    await source.close();
  }
}
