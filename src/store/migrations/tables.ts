import {
  sql,
  type ColumnDefinitionBuilder as Column,
  type CreateTableBuilder,
  type RawBuilder,
} from 'kysely';
import type { Backend } from '../backend.js';
import type { Database } from '../schema.js';

export type Migration = (db: Database, backend: Backend) => Promise<void>;

/** A question mark allows null. */
type Kind = 'text' | 'text?' | 'number' | 'number?';

/** Text sorts by its bytes in both databases. */
function typeOf({ dialect }: Backend, kind: Kind): RawBuilder<unknown> {
  if (kind.startsWith('text')) return dialect === 'postgres' ? sql`text collate "C"` : sql`text`;
  return dialect === 'postgres' ? sql`bigint` : sql`integer`;
}

/** The first column is the primary key. */
export function table(
  db: Database,
  backend: Backend,
  name: string,
  columns: Record<string, Kind>,
): CreateTableBuilder<string, string> {
  return Object.entries(columns).reduce<CreateTableBuilder<string, string>>(
    (builder, [column, kind], index) => {
      const rules = (definition: Column): Column =>
        index === 0
          ? definition.notNull().primaryKey()
          : kind.endsWith('?')
            ? definition
            : definition.notNull();
      return builder.addColumn(column, typeOf(backend, kind), rules);
    },
    db.schema.createTable(name),
  );
}

/** They allow null, since a replica of an older format adds rows without them. */
export async function addColumns(
  db: Database,
  backend: Backend,
  name: string,
  columns: Record<string, 'text?' | 'number?'>,
): Promise<void> {
  for (const [column, kind] of Object.entries(columns))
    await db.schema.alterTable(name).addColumn(column, typeOf(backend, kind)).execute();
}

export async function execute(db: Database, statements: string[]): Promise<void> {
  for (const statement of statements) await sql.raw(statement).execute(db);
}

/** Each is what follows `create`. */
export function createIndexes(db: Database, indexes: string[]): Promise<void> {
  return execute(
    db,
    indexes.map((index) => `create ${index}`),
  );
}
