import { rfc3339 } from '../core/clock.js';
import { ConfigError } from '../core/errors.js';
import type { Backend } from './backend.js';
import type { Database } from './schema.js';
import { readStage } from './upgrade/format.js';

// The mark on a SQLite file that `keyturn migrate` has copied. It is read and lifted in a file of any format.

async function stateTable(db: Database, backend: Backend): Promise<'keyturnState'> {
  return ((await readStage(db, backend)).prepared < 3 ? 'serviceState' : 'keyturnState') as 'keyturnState';
}

/** Served beside its copy, on one token, it would destroy keys that the copy still needs. */
export async function refuseIfMoved(db: Database, backend: Backend): Promise<void> {
  const state = db.selectFrom(await stateTable(db, backend));
  const { movedAt } = await state.select('movedAt').executeTakeFirstOrThrow();
  if (movedAt === null) return;
  throw new ConfigError(
    `the database ${backend.name} was moved to PostgreSQL at ${rfc3339(movedAt)}; name that one in --database or KEYTURN_DATABASE, or give it up with keyturn recover undo-migrate`,
  );
}

/** False if it was not marked. */
export async function unmarkMoved(db: Database, backend: Backend): Promise<boolean> {
  const marked = db.updateTable(await stateTable(db, backend)).where('movedAt', 'is not', null);
  return (await marked.set({ movedAt: null }).executeTakeFirstOrThrow()).numUpdatedRows > 0n;
}
