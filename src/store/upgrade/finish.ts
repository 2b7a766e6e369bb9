import { setTimeout as sleep } from 'node:timers/promises';
import { ConfigError, failedPrecondition } from '../../core/errors.js';
import type { Backend } from '../backend.js';
import { FORMAT } from '../migrations/index.js';
import { refuseIfMoved } from '../moved.js';
import { closingAfter, openBackend } from '../open.js';
import { Reader } from '../reader.js';
import { migrate, migrateAlone, readStage, stageOf, turnFeaturesOn } from './format.js';
import { olderReplicas } from './older-replicas.js';

/** For a reading that was under way when its replica was shut out, and for timers that run late. */
const MARGIN_MS = 1000;

export interface Operator {
  /** Returns only if the upgrade may go on. */
  confirm(): Promise<void>;
  waiting(milliseconds: number): void;
}

/** Also true of an empty database, which needs no second step. */
export function isFinished(backend: Backend): Promise<boolean> {
  return backend.snapshot(async (db) => {
    const { version } = await readStage(db, backend);
    return version === 0 || (version === FORMAT && (await new Reader(db).state()).features >= FORMAT);
  });
}

/** For a SQLite file. Fails if another process has it open. */
export async function finishAlone(path: string): Promise<void> {
  const { withSqliteFile } = await import('../sqlite/with-file.js');
  await withSqliteFile(path, 'sole', (source) =>
    source.exclusive(async (db) => {
      await refuseIfMoved(db, source);
      await migrateAlone(db, source);
    }),
  );
}

async function finishShared(backend: Backend, operator: Operator): Promise<void> {
  await backend.readClock?.(backend.db);
  const stage = await stageOf(backend);
  // Once they are shut out they only wait to be replaced.
  const older = stage.version < FORMAT ? await olderReplicas(backend) : [];
  if (older.length > 0)
    throw failedPrecondition(`an older replica still runs (${older.join('; ')}); replace it first`);
  await operator.confirm();
  const { longestStaleness, peakStaleness } = await backend.migration(async (db) => {
    await migrate(db, backend, FORMAT);
    return new Reader(db).state();
  });
  // The whole time on every try, as no clock that was stored can be trusted to say how much has passed.
  const wait = Math.max(longestStaleness ?? 0, peakStaleness ?? 0) + MARGIN_MS;
  operator.waiting(wait);
  await sleep(wait);
  await backend.exclusive(async (db) => {
    if ((await readStage(db, backend)).version < FORMAT)
      throw failedPrecondition(
        'the database has lost the first half of this step, as in a fail-over; run it again',
      );
    await turnFeaturesOn(db);
    await db
      .updateTable('keyturnState')
      .set((eb) => ({ revision: eb('revision', '+', 1) }))
      .execute();
  });
}

/** Step 2. False if there was nothing to do. It may be run again after any failure. */
export async function finishUpgrade(location: string, operator: Operator): Promise<boolean> {
  const backend = await openBackend(location);
  const isDue = await closingAfter(backend, async () => {
    if ((await stageOf(backend)).version === 0)
      throw new ConfigError(`the database ${backend.name} is empty; check its name`);
    if (await isFinished(backend)) return false;
    if (backend.dialect === 'postgres') await finishShared(backend, operator);
    return true;
  });
  if (isDue && backend.dialect === 'sqlite') await operator.confirm().then(() => finishAlone(location));
  return isDue;
}
