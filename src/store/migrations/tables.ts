import type { Backend } from '../backend.js';

export type Dialect = Backend['dialect'];

/** A question mark allows null. */
type Kind = 'text' | 'text?' | 'number' | 'number?';
type Constraint = `check (${string})` | `foreign key ${string}`;

/** Text sorts by its bytes in both databases. */
const TYPES = {
  sqlite: { text: 'text', number: 'integer' },
  postgres: { text: 'text collate "C"', number: 'bigint' },
};

function define(dialect: Dialect, [name, kind]: [string, Kind | Constraint]): string {
  if (kind.includes('(')) return `constraint "${name}" ${kind}`;
  const type = TYPES[dialect][kind.startsWith('text') ? 'text' : 'number'];
  return `"${name}" ${type}${kind.endsWith('?') ? '' : ' not null'}`;
}

/** Its columns, of which the first is the primary key, and then its constraints. */
export function table(dialect: Dialect, name: string, members: Record<string, Kind | Constraint>): string {
  const [key = '', ...others] = Object.entries(members).map((each) => define(dialect, each));
  return `create table "${name}" (${[`${key} primary key`, ...others].join(', ')})`;
}

/** They allow null, since a replica of an older format adds rows without them. */
export function addColumns(
  dialect: Dialect,
  name: string,
  columns: Record<string, 'text?' | 'number?'>,
): string[] {
  return Object.entries(columns).map((each) => `alter table "${name}" add column ${define(dialect, each)}`);
}
