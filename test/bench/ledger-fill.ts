import Sqlite from 'better-sqlite3';
import { query } from '../support/postgres.js';

// Rows as a month of signing leaves them: 20 clients, 10 keys one after another, and a subject for every ten rows.

export const [CLIENTS, KEYS] = [20, 10];
export const SPAN_MS = 29 * 86_400_000;
const FIRST_SOURCE = 2 ** 51;
const SCATTER = 2_654_435_761;

export const kidOf = (key: number) => `key-${key}`.padEnd(43, '-');

/** As scattered over the index as a random UUID, and as long. */
export function jtiOf(row: number) {
  const head = ((BigInt(row) * BigInt(SCATTER)) % 2n ** 32n).toString(16).padStart(8, '0');
  return `${head}-0000-4000-8000-000000000000`;
}

function statements(rows: number, numbers: string, hex: string, sha256: string) {
  const time = `${Date.now() - SPAN_MS - 3_600_000} + n * ${SPAN_MS} / ${rows}`;
  const sources = Array.from({ length: CLIENTS * KEYS }, (_, at) => {
    const client = `client-${at % CLIENTS}`;
    return `(${FIRST_SOURCE + at}, '${client}', '${client}', 'default', 'default', '${kidOf(Math.floor(at / CLIENTS))}')`;
  });
  return `insert into jwt_sources values ${sources.join()};
    update ledger_uptime set uptime = ${SPAN_MS};
    insert into jwts (source, created_at, expires_at, sha256, jti, sub, aud)
    select ${FIRST_SOURCE} + n * ${KEYS} / ${rows} * ${CLIENTS} + n % ${CLIENTS}, ${time}, ${time} + 900000, ${sha256},
      ${hex.replace('?', `n * ${SCATTER} % 4294967296`)} || '-0000-4000-8000-000000000000',
      'user-' || (n * 7919 % ${Math.ceil(rows / 10)}), '["orders"]'
    from ${numbers};`;
}

/** Building the indexes afterwards takes a fraction of the time. No server may have the file open. */
export function fillSqlite(path: string, rows: number) {
  const file = new Sqlite(path);
  const listing = "select name, sql from sqlite_schema where type = 'index' and tbl_name = 'jwts'";
  const indexes = file.prepare(listing).all() as { name: string; sql: string }[];
  const numbers = `(with recursive s(n) as (select 0 union all select n + 1 from s limit ${rows}) select n from s)`;
  file.unsafeMode();
  file.exec(`pragma journal_mode = off; pragma synchronous = off; pragma cache_size = -500000; pragma threads = 1;
    ${indexes.map(({ name }) => `drop index ${name};`).join('')}
    ${statements(rows, numbers, "printf('%08x', ?)", 'randomblob(32)')}
    ${indexes.map(({ sql }) => `${sql};`).join('')}
    pragma journal_mode = wal`);
  file.close();
}

/** Returns once the server is at work. Under wal_level minimal, a table that was just emptied is written only once. */
export async function beginPostgresFill(url: string, rows: number) {
  const listing = "select indexname, indexdef from pg_indexes where indexname like 'jwts_by_%'";
  const indexes = await query(url, listing);
  const done = query(
    url,
    `set maintenance_work_mem = '1GB'; truncate jwts;
    ${indexes.map(({ indexname }) => `drop index ${indexname};`).join('')}
    ${statements(rows, `(select generate_series(0::bigint, ${rows - 1}) as n) s`, "lpad(to_hex(?), 8, '0')", "int8send(n) || '\\x000000000000000000000000000000000000000000000000'::bytea")}
    ${indexes.map(({ indexdef }) => `${indexdef};`).join('')}`,
  );
  const working = "select 1 from pg_stat_activity where query like 'set maintenance%'";
  for (let ended = false; !ended && (await query(url, working)).length === 0;)
    ended = await Promise.race([done.then(() => true), false]);
  // As autovacuum would have by then.
  return { done: done.then(() => query(url, 'vacuum analyze')) };
}

/** Indexes included. */
export async function bytesPerRow(database: string) {
  if (database.startsWith('postgres:'))
    return Number(
      (await query(database, "select pg_total_relation_size('jwts') / count(*) as n from jwts"))[0].n,
    );
  const file = new Sqlite(database, { readonly: true });
  const bytes = 'select page_count * page_size from pragma_page_count, pragma_page_size';
  const result = file.prepare(`select (${bytes}) / max(seq) from jwts`).pluck().get() as number;
  file.close();
  return result;
}
