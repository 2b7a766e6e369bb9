import { hash } from 'node:crypto';
import { sql, type RawBuilder } from 'kysely';
import type { Entry, NewEntry, Source, Span } from '../../core/ledger/entry.js';
import type { Backend } from '../backend.js';
import { DURABLE } from '../postgres/durable.js';
import type { Database } from '../schema.js';
import { COVERING, bytesOf, hasHash } from './schema.js';

/** A JWT whose signature is good. */
export interface Question extends Pick<Entry, 'jti' | 'sub' | 'sha256' | 'keySet' | 'kid'> {
  /** It counts only if the JWT has no row. */
  unrecorded: Span;
}

export interface Standing {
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

type Cell = string | number | null;

/** A cell of a row that `rows` has made. */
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

/** What the ledger's thread does. None of it takes the lock of changes, or makes a replica read anything again. */
export class LedgerTable {
  private readonly sqlite: boolean;
  private checkedAt = -Infinity;

  constructor(private readonly backend: Backend) {
    this.sqlite = backend.dialect === 'sqlite';
  }

  /** One durable commit, and on PostgreSQL one round trip. */
  async append(entries: NewEntry[]): Promise<void> {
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
      from ${this.rows([...sources.values()])} where true order by 1 on conflict do nothing`;
    const addJwts = sql`insert into jwts (source, created_at, expires_at, sha256, jti, sub, aud,
        revision, unrecorded_from, unrecorded_to, unrecorded_revision, uptime)
      select ${sql.join([0, 1, 2].map(numberAt))}, ${bytesOf(this.backend.dialect, textAt(3))}, ${sql.join([4, 5, 6].map(textAt))},
        ${sql.join([7, 8, 9, 10].map(numberAt))}, (select uptime from ledger_uptime)
      from ${this.rows(jwts)}`;
    const statements = this.sqlite
      ? [addSources, addJwts]
      : [sql`with sources as (${addSources}), added as (${addJwts}) select ${DURABLE}`];
    await this.write(async (db) => {
      for (const statement of statements) await statement.execute(db);
    });
  }

  /**
   * One answer for each question, in one statement. A signing input that was signed twice has two rows, and is revoked
   * if either is. One whose header has no kid fits many keys, and a row vouches only for the one that signed.
   */
  async standings(questions: Question[]): Promise<Standing[]> {
    const cells = questions.map(({ jti, sub, sha256, keySet, kid, unrecorded }, index) => [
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
    const query = sql<{ standing: number }>`with q as materialized (
        select ${numberAt(0)} as place, ${textAt(1)} as jti, ${textAt(2)} as sub, ${bytesOf(this.backend.dialect, textAt(3))} as sha256,
          ${textAt(4)} as key_set, ${textAt(5)} as kid, ${numberAt(6)} as unrecorded_from,
          ${numberAt(7)} as unrecorded_to, ${numberAt(8)} as unrecorded_revision
        from ${this.rows(cells)})
      select coalesce(
        (select max(${revoked}) from (${rows}) j cross join jwt_sources s where s.id = j.source and s.kid = q.kid),
        (select 2 + ${revoked} from (${withoutRow}) j, (select '' as client, '' as client_id, q.key_set) s)
      ) as standing from q order by q.place`;
    const answers = await this.read((db) => query.execute(db));
    return answers.rows.map(({ standing }) => ({ recorded: standing < 2, revoked: standing % 2 === 1 }));
  }

  /** Of up to `limit` sources that follow that one. */
  oldestRows(after: number, limit: number): Promise<OldestRow[]> {
    const query = sql<OldestRow>`select s.id as source, s.key_set_id,
      (select min(expires_at) from jwts where source = s.id) as expires_at
      from jwt_sources s where s.id > ${after} order by s.id limit ${limit}`;
    return this.read(async (db) => (await query.execute(db)).rows);
  }

  /** Raises the ledger's uptime to at least this, and returns it. */
  async raiseUptime(least: number): Promise<number> {
    const query = sql<{ uptime: number }>`update ledger_uptime
      set uptime = case when uptime < ${least} then ${least} else uptime end returning uptime`;
    return (await this.write((db) => query.execute(db))).rows[0]?.uptime ?? 0;
  }

  /** Deletes up to `limit` rows of JWTs that had expired by both measures, and says how many. */
  async prune(source: number, by: { time: number; uptime: number }, limit: number): Promise<number> {
    const query = sql`delete from jwts where seq in (select seq from jwts
      where source = ${source} and expires_at < ${by.time}
        and coalesce(uptime, 0) + expires_at - created_at < ${by.uptime}
      order by expires_at limit ${limit}
      ${this.sqlite ? sql`` : sql`for update skip locked`})`;
    return Number((await this.write((db) => query.execute(db))).numAffectedRows);
  }

  /** Deletes the sources that have no rows and can get none, since their key was final by that time. */
  async pruneSources(before: number): Promise<void> {
    const query = sql`delete from jwt_sources as s
      where kid in (select kid from signing_keys where state in ('expired', 'revoked') and updated_at < ${before})
        and (select min(expires_at) from jwts where source = s.id) is null`;
    await this.write((db) => query.execute(db));
  }

  /** Any number of rows as one parameter. */
  private rows(rows: Cell[][]): RawBuilder<unknown> {
    const json = JSON.stringify(rows);
    return this.sqlite ? sql`jsonb_each(${json})` : sql`jsonb_array_elements(${json})`;
  }

  // On PostgreSQL a transaction would add round trips to statements that need none.
  private async read<T>(work: (db: Database) => Promise<T>): Promise<T> {
    const { backend } = this;
    if (this.sqlite) return backend.snapshot(work);
    // This fails on a former primary, which hears of no new revocation.
    if (performance.now() - this.checkedAt > CHECK_MS) {
      await backend.readClock(backend.db);
      this.checkedAt = performance.now();
    }
    return work(backend.db);
  }

  private write<T>(work: (db: Database) => Promise<T>): Promise<T> {
    return this.sqlite ? this.backend.exclusive(work) : work(this.backend.db);
  }
}
