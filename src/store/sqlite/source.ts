import { systemClock } from '../../core/clock.js';
import { ConfigError } from '../../core/errors.js';
import { explained } from '../open.js';
import { SqliteBackend, type Access } from './backend.js';
import { readStage } from '../upgrade/format.js';

/** Opens a SQLite database to copy or mend it. Its format stays as it is. */
export async function withSource<T>(
  path: string,
  access: Access,
  work: (source: SqliteBackend) => Promise<T>,
): Promise<T> {
  const source = new SqliteBackend(path, access, systemClock);
  try {
    const { version } = await source.snapshot((db) => readStage(db, source));
    if (version === 0) throw new ConfigError(`the database ${source.name} is empty; check the path`);
    return await work(source);
  } catch (error) {
    throw explained(source, error);
  } finally {
    await source.close();
  }
}
