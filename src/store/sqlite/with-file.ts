import { systemClock } from '../../core/clock.js';
import { ConfigError } from '../../core/errors.js';
import { closingAfter } from '../open.js';
import { SqliteBackend, type Access } from './backend.js';
import { stageOf } from '../upgrade/format.js';

/** Opens a SQLite database to copy or mend it. Its format stays as it is. */
export async function withSqliteFile<T>(
  path: string,
  access: Access,
  work: (source: SqliteBackend) => Promise<T>,
): Promise<T> {
  const source = new SqliteBackend(path, access, systemClock);
  return closingAfter(source, async () => {
    if ((await stageOf(source)).version === 0)
      throw new ConfigError(`the database ${source.name} is empty; check the path`);
    return work(source);
  });
}
