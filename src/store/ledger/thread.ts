// The ledger's thread, with connections of its own. Nothing here takes the lock of changes, or makes a replica read
// anything again.
import { hash } from 'node:crypto';
import { workerData } from 'node:worker_threads';
import { sql, type QueryResult, type RawBuilder } from 'kysely';
import type { Entry, NewEntry, Source, Span } from '../../core/ledger/entry.js';
import { openBackend } from '../open.js';
import { DURABLE } from '../postgres/durable.js';
import type { Database } from '../schema.js';
import { COVERING, bytesOf, hasHash } from './schema.js';

/** A JWT whose signature is good. */
export interface StatusQuery extends Pick<Entry, 'jti' | 'sub' | 'sha256' | 'keySet' | 'kid'> {
  /** It counts only if the JWT has no row. */
  unrecorded: Span;
}

export interface JwtStatus {
  recorded: boolean;
  revoked: boolean;
}

export interface OldestRow {
  source: number;
  keySetId: string;
  /** Null for a source without rows. */
  expiresAt: number | null;
}

const CHECK_MS = 1000;

const backend = await openBackend(workerData as string);
const isSqlite = backend.dialect === 'sqlite';
let checkedAt = -Infinity;

type Cell = string | number | null;

/** Any number of rows as one parameter. */
function asRows(rows: Cell[][]): RawBuilder<unknown> {
  const json = JSON.stringify(rows);
  return isSqlite ? sql`jsonb_each(${json})` : sql`jsonb_array_elements(${json})`;
}

/** A cell of a row that `asRows` has made. */
function textAt(index: number): RawBuilder<string> {
  return sql`value->>${sql.lit(index)}`;
}

function numberAt(index: number): RawBuilder<number> {
  return sql`cast(${textAt(index)} as bigint)`;
}

function cellsOf(span: Span | null): Cell[] {
  return span ? [span.from, span.to, span.revision] : [];
}

function sourceRow({ clientId, client, keySetId, keySet, kid }: Source): [number, ...Cell[]] {
  const cells = [clientId, client, keySetId, keySet, kid];
  return [parseInt(hash('sha256', JSON.stringify(cells)).slice(0, 13), 16), ...cells];
}

/** Only this thread has the driver's own error, which tells an outage from a fault. */
function explain(error: unknown): never {
  throw backend.explain(error) ?? error;
}

// On PostgreSQL a transaction would add round trips to statements that need none.
async function read<Row>(query: RawBuilder<Row>): Promise<Row[]> {
  const work = (db: Database): Promise<QueryResult<Row>> => query.execute(db);
  // This fails on a former primary, which hears of no new revocation.
  if (performance.now() - checkedAt > CHECK_MS) {
    await backend.readClock?.(backend.db).catch(explain);
    checkedAt = performance.now();
  }
  return (await (isSqlite ? backend.snapshot(work) : work(backend.db)).catch(explain)).rows;
}

function write<T>(work: (db: Database) => Promise<T>): Promise<T> {
  return (isSqlite ? backend.exclusive(work) : work(backend.db)).catch(explain);
}

/** One durable commit, and on PostgreSQL one round trip. */
export async function append(entries: NewEntry[]): Promise<void> {
  const sources = new Map<string, [number, ...Cell[]]>();
  const jwts = entries.map((entry) => {
    const name = `${entry.clientId}\0${entry.client}\0${entry.kid}`;
    const source = sources.get(name) ?? sourceRow(entry);
    sources.set(name, source);
    const { createdAt, expiresAt, sha256, jti, sub, aud, revision, unrecorded } = entry;
    return [
      source[0],
      createdAt,
      expiresAt,
      sha256,
      jti,
      sub,
      JSON.stringify(aud),
      revision,
      ...cellsOf(unrecorded),
    ];
  });
  const addSources = sql`insert into jwt_sources (id, client_id, client, key_set_id, key_set, kid)
    select ${numberAt(0)}, ${sql.join([1, 2, 3, 4, 5].map(textAt))}
    from ${asRows([...sources.values()])} where true order by 1 on conflict do nothing`;
  const addJwts = sql`insert into jwts (source, created_at, expires_at, sha256, jti, sub, aud,
      revision, unrecorded_from, unrecorded_to, unrecorded_revision, uptime)
    select ${sql.join([0, 1, 2].map(numberAt))}, ${bytesOf(backend.dialect, textAt(3))}, ${sql.join([4, 5, 6].map(textAt))},
      ${sql.join([7, 8, 9, 10].map(numberAt))}, (select uptime from ledger_uptime)
    from ${asRows(jwts)}`;
  const statements = isSqlite
    ? [addSources, addJwts]
    : [sql`with sources as (${addSources}), added as (${addJwts}) select ${DURABLE}`];
  await write(async (db) => {
    for (const statement of statements) await statement.execute(db);
  });
}

/**
 * One answer for each JWT, in one statement. A signing input that was signed twice has two rows, and is revoked
 * if either is. One whose header has no kid fits many keys, and a row vouches only for the one that signed.
 */
export async function statusesOf(jwts: StatusQuery[]): Promise<JwtStatus[]> {
  const cells = jwts.map(({ jti, sub, sha256, keySet, kid, unrecorded }, index) => [
    ...[index, jti, sub, sha256, keySet, kid],
    ...cellsOf(unrecorded),
  ]);
  const revoked = sql`case when exists (select 1 ${COVERING}) then 1 else 0 end`;
  const hashed = hasHash(sql`q.sha256`);
  // The limit keeps the planner from coming at the rows by their source.
  const rows = sql`select * from jwts where jti = q.jti and ${hashed}
    union all select * from jwts where q.jti is null and jti is null and ${hashed}
    limit ${sql.lit(Number.MAX_SAFE_INTEGER)}`;
  const none = sql`cast(null as bigint)`;
  const withoutRow = sql`select q.jti, q.sub, ${none} as seq, ${none} as created_at, ${none} as revision,
    q.unrecorded_from, q.unrecorded_to, q.unrecorded_revision`;
  // 0 or 1 says whether its rows are revoked; 2 or 3, the same of a JWT that has none.
  const query = sql<{ status: number }>`with q as materialized (
      select ${numberAt(0)} as place, ${textAt(1)} as jti, ${textAt(2)} as sub, ${bytesOf(backend.dialect, textAt(3))} as sha256,
        ${textAt(4)} as key_set, ${textAt(5)} as kid, ${numberAt(6)} as unrecorded_from,
        ${numberAt(7)} as unrecorded_to, ${numberAt(8)} as unrecorded_revision
      from ${asRows(cells)})
    select coalesce(
      (select max(${revoked}) from (${rows}) j cross join jwt_sources s where s.id = j.source and s.kid = q.kid),
      (select 2 + ${revoked} from (${withoutRow}) j, (select '' as client, '' as client_id, q.key_set) s)
    ) as status from q order by q.place`;
  return (await read(query)).map(({ status }) => ({ recorded: status < 2, revoked: status % 2 === 1 }));
}

/** Of up to `limit` sources that follow that one. */
export function oldestRows(after: number, limit: number): Promise<OldestRow[]> {
  const query = sql<OldestRow>`select s.id as source, s.key_set_id,
    (select min(expires_at) from jwts where source = s.id) as expires_at
    from jwt_sources s where s.id > ${after} order by s.id limit ${limit}`;
  return read(query);
}

/** Raises the ledger's uptime to at least this, and returns it. */
export async function raiseUptime(least: number): Promise<number> {
  const query = sql<{ uptime: number }>`update ledger_uptime
    set uptime = case when uptime < ${least} then ${least} else uptime end returning uptime`;
  return (await write((db) => query.execute(db))).rows[0]?.uptime ?? 0;
}

/** Deletes up to `limit` rows of JWTs that had expired by both measures, and says how many. */
export async function prune(
  source: number,
  by: { time: number; uptime: number },
  limit: number,
): Promise<number> {
  const query = sql`delete from jwts where seq in (select seq from jwts
    where source = ${source} and expires_at < ${by.time}
      and coalesce(uptime, 0) + expires_at - created_at < ${by.uptime}
    order by expires_at limit ${limit}
    ${isSqlite ? sql`` : sql`for update skip locked`})`;
  return Number((await write((db) => query.execute(db))).numAffectedRows);
}

/** Deletes the sources that have no rows and can get none, since their key was final by that time. */
export async function pruneSources(before: number): Promise<void> {
  const query = sql`delete from jwt_sources as s
    where kid in (select kid from signing_keys where state in ('expired', 'revoked') and updated_at < ${before})
      and (select min(expires_at) from jwts where source = s.id) is null`;
  await write((db) => query.execute(db));
}

export const close = (): Promise<void> => backend.close();
