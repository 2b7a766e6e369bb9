import { isDeepStrictEqual } from 'node:util';
import { ConfigError } from '../core/errors.js';
import { snakeCase } from '../core/text.js';
import type { Backend } from './backend.js';
import { continueNumbers } from './ledger/revocations.js';
import { refuseIfMoved } from './moved.js';
import { closingAfter, openBackend } from './open.js';
import { isUrl } from './postgres/url.js';
import { Reader } from './reader.js';
import type { Database, Tables } from './schema.js';
import { withSqliteFile } from './sqlite/with-file.js';
import { migrateAlone } from './upgrade/format.js';

// Intents stay behind, as in a backup: one that the source went on to fulfil would have its key destroyed.
type Table = Exclude<keyof Tables, 'keyturnSchema' | 'keyIntents' | 'replicas'>;
export type RowCounts = Record<Table, number>;

/** Each table, after those that it refers to, with the number that orders its rows. */
const ORDER: Record<Table, 'id' | 'seq'> = {
  keySets: 'seq',
  signingKeys: 'seq',
  clients: 'seq',
  auditEvents: 'seq',
  jwtSources: 'id',
  jwts: 'seq',
  jwtRevocations: 'seq',
  ledgerUptime: 'id',
  keyturnState: 'id',
};
const TABLES = Object.keys(ORDER) as Table[];
const BATCH_ROWS = 200;

function batchAfter(db: Database, table: Table, last: object | undefined): Promise<object[]> {
  const column = ORDER[table];
  const query = db.selectFrom(table).selectAll().orderBy(column).limit(BATCH_ROWS);
  return (last ? query.where(column, '>', (last as Record<typeof column, number>)[column]) : query).execute();
}

/** Reads each batch back, so that the two tables are known to be equal. */
async function copyTable(from: Database, to: Database, table: Table): Promise<number> {
  let last: object | undefined;
  for (let count = 0; ; count += BATCH_ROWS) {
    const rows = await batchAfter(from, table, last);
    if (rows.length > 0) await to.insertInto(table).values(rows).execute();
    if (!isDeepStrictEqual(await batchAfter(to, table, last), rows)) {
      throw new Error(`the copy of ${snakeCase(table)} differs from the original, so nothing was kept`);
    }
    if (rows.length < BATCH_ROWS) return count + rows.length;
    last = rows.at(-1);
  }
}

async function copyAll(from: Database, to: Database, target: Backend): Promise<RowCounts> {
  await migrateAlone(to, target);
  // Every write raises the revision, so at 0 there is only the untouched default set.
  if ((await new Reader(to).state()).revision !== 0) {
    throw new ConfigError(
      `the database ${target.name} is not empty; migrate to one that Keyturn has not used ` +
        '(if a migrate failed at its very end, this is its copy: drop it, and migrate again)',
    );
  }
  for (const table of ['keySets', 'ledgerUptime', 'keyturnState'] as const)
    await to.deleteFrom(table).execute();
  const counts = {} as RowCounts;
  for (const table of TABLES) counts[table] = await copyTable(from, to, table);
  await continueNumbers(to);
  return counts;
}

/** Copies a SQLite database into an empty PostgreSQL one, wholly or not at all, and then marks it as moved. */
export async function transfer(from: string, to: string): Promise<RowCounts> {
  if (isUrl(from)) throw new ConfigError('--from must be a SQLite file');
  if (!isUrl(to)) throw new ConfigError('--to must be a postgres:// URL');
  return withSqliteFile(from, 'sole', async (source) => {
    await refuseIfMoved(source.db, source);
    const target = await openBackend(to);
    // The mark is committed last, so any failure or kill leaves the file in service.
    return closingAfter(target, () =>
      source.exclusive(async (original) => {
        // First, since PostgreSQL ends a transaction that is silent for as long as this may take.
        await migrateAlone(original, source);
        return target.migration(async (copy) => {
          const counts = await copyAll(original, copy, target);
          await original.updateTable('keyturnState').set({ movedAt: source.clock.now() }).execute();
          return counts;
        });
      }),
    );
  });
}
