import { sql, type RawBuilder, type SelectQueryBuilder } from 'kysely';
import type { AuditEvent } from '../core/audit.js';
import { offsetOf, type Page, type PageRequest } from '../core/paging.js';
import { lightest, weightOfJson } from './page-weight.js';
import type { Database, Tables } from './schema.js';

export type EventFilter = { [Name in 'actor' | 'action' | 'target' | 'keySet']?: string | undefined } & {
  since?: number | undefined;
  until?: number | undefined;
};

/** The request's fields have been checked against a list of columns. */
function orderOf(request: PageRequest<string>): RawBuilder<unknown> {
  const order = request.order.length > 0 ? request.order : [{ field: 'created_at', direction: 'desc' }];
  const terms = [...order, { field: 'seq', direction: order.at(-1)?.direction ?? 'desc' }].map(
    ({ field, direction }) =>
      sql`${sql.ref(field)} ${sql.raw(direction)}${sql.raw(field === 'retired_at' ? ' nulls last' : '')}`,
  );
  return sql.join(terms);
}

async function count<Table extends keyof Tables>(
  query: SelectQueryBuilder<Tables, Table, object>,
): Promise<number> {
  return (await query.select(sql<number>`count(*)`.as('total')).executeTakeFirstOrThrow()).total;
}

export async function page<Table extends keyof Tables, Item>(
  query: SelectQueryBuilder<Tables, Table, object>,
  request: PageRequest<string>,
  fromRow: (row: Tables[Table]) => Item,
): Promise<Page<Item>> {
  const total = await count(query);
  const sorted = query.selectAll().orderBy(orderOf(request));
  const rows = await sorted.limit(request.perPage).offset(offsetOf(request)).execute();
  return { items: (rows as Tables[Table][]).map(fromRow), total, perPage: request.perPage };
}

/** What stands for details that are too large. A client's events name it first. */
function abridged(start: string): string {
  const client = /^\{("client":"(?:[^"\\]|\\.)*")/.exec(start)?.[1];
  return `{${client === undefined ? '' : `${client},`}"abridged":true}`;
}

/** The largest details of a heavy page are not read. A page of one event is always whole. */
export async function listEvents(
  db: Database,
  { since, until, ...exact }: EventFilter,
  request: PageRequest<string>,
): Promise<Page<AuditEvent>> {
  const events = db.selectFrom('auditEvents');
  let query = events.where((eb) => eb.and(exact));
  if (since !== undefined) query = query.where('createdAt', '>=', since);
  if (until !== undefined) query = query.where('createdAt', '<', until);
  const total = await count(query);
  // The rows that a deep page skips are counted off in an index.
  const numbers = query
    .select('seq')
    .orderBy(orderOf(request))
    .limit(request.perPage)
    .offset(offsetOf(request));
  const rows = await events
    .select(['seq', 'createdAt', 'actor', 'action', 'target', 'keySet', 'reason', 'requestId'])
    .select([
      sql<number>`octet_length(details)`.as('size'),
      sql<string>`substr(details, 1, 300)`.as('details'),
    ])
    .where('seq', 'in', numbers)
    .orderBy(orderOf(request))
    .execute();

  const fitting = <Row>(all: Row[], weigh: (row: Row) => number): Row[] =>
    request.perPage === 1 ? all : lightest(all, weigh);
  const wanted = fitting(rows, ({ size }) => size).map(({ seq }) => seq);
  const read =
    wanted.length === 0 ? [] : await events.select(['seq', 'details']).where('seq', 'in', wanted).execute();
  const whole = new Map(
    fitting(read, ({ details }) => weightOfJson(details)).map((row) => [row.seq, row.details]),
  );
  const items = rows.map(({ seq, details, size, ...row }) => ({
    ...row,
    id: seq,
    details: JSON.parse(whole.get(seq) ?? abridged(details)) as AuditEvent['details'],
  }));
  return { items, total };
}
