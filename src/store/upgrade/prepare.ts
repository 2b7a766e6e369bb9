import { ConfigError } from '../../core/errors.js';
import type { Backend } from '../backend.js';
import { FORMAT } from '../migrations/index.js';
import { refuseIfMoved } from '../moved.js';
import { explained, isBusy, openBackend, type OpenOptions } from '../open.js';
import { finishAlone, isFinished } from './finish.js';
import { migrate, stageOf } from './format.js';
import { olderReplicas } from './older-replicas.js';

/** Step 1, wholly or not at all. Writes nothing if it has been taken. */
async function prepare(backend: Backend): Promise<void> {
  const stage = await stageOf(backend);
  if (stage.prepared >= FORMAT) return;
  if (stage.version > 0 && stage.version < FORMAT - 1) {
    // A SQLite file gets here only if it could not be had alone.
    const [seen] = backend.dialect === 'sqlite' ? ['another process'] : await olderReplicas(backend);
    if (seen !== undefined) {
      throw new ConfigError(
        `the database ${backend.name} has format ${stage.version} and is in use (${seen}); ` +
          'a rolling upgrade goes one release at a time, so stop every replica first',
      );
    }
  }
  await backend.migration((db) => migrate(db, backend, FORMAT - 1));
}

/** Opens a database and takes step 1 of an upgrade. On SQLite it takes step 2 as well, if it has the file to itself. */
export async function openUpgraded(location: string, options?: OpenOptions): Promise<Backend> {
  let backend = await openBackend(location, options);
  try {
    await backend.readClock?.(backend.db);
    if (backend.dialect === 'sqlite' && !(await isFinished(backend))) {
      await backend.close();
      // A process that has the file open may be an older Keyturn, which would never notice that it was shut out.
      await finishAlone(location).catch((error: unknown) => {
        if (!isBusy(error)) throw error;
      });
      backend = await openBackend(location, options);
    }
    await prepare(backend);
    // As a writer, since a restored file shows migrate that it is open only from its first write transaction.
    if (backend.dialect === 'sqlite') await backend.exclusive((db) => refuseIfMoved(db, backend));
    return backend;
  } catch (error) {
    await backend.close();
    throw explained(backend, error);
  }
}
