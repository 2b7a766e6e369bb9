import { hash } from 'node:crypto';
import { sql, type RawBuilder } from 'kysely';
import type { Entry, Source } from '../../core/ledger/entry.js';
import type { Backend } from '../backend.js';
import { DURABLE } from '../postgres/durable.js';
import type { Database } from '../schema.js';
import { COVERING, rowsOf } from './schema.js';

/** A JWT whose signature is good. */
export interface Question extends Pick<Entry, 'jti' | 'sub' | 'sha256' | 'keySet' | 'kid'> {
  /** When it may have been signed, if it has no row. It is revoked if a revocation covers either time. */
  signedAt: [number, number];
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
  async append(entries: Entry[]): Promise<void> {
    const sources = new Map<string, [number, ...Cell[]]>();
    const jwts = entries.map((entry) => {
      const name = `${entry.clientId}\0${entry.client}\0${entry.kid}`;
      const source = sources.get(name) ?? sourceRow(entry);
      sources.set(name, source);
      const { createdAt, expiresAt, sha256, jti, sub, aud } = entry;
      return [source[0], createdAt, expiresAt, sha256, jti, sub, JSON.stringify(aud)];
    });
    const addSources = sql`insert into jwt_sources (id, client_id, client, key_set_id, key_set, kid)
      select cast(value->>0 as bigint), value->>1, value->>2, value->>3, value->>4, value->>5
      from ${this.rows([...sources.values()])} where true order by 1 on conflict do nothing`;
    const addJwts = sql`insert into jwts (source, created_at, expires_at, sha256, jti, sub, aud)
      select cast(value->>0 as bigint), cast(value->>1 as bigint), cast(value->>2 as bigint),
        ${this.sqlite ? sql`unhex(value->>3)` : sql`decode(value->>3, 'hex')`}, value->>4, value->>5, value->>6
      from ${this.rows(jwts)}`;
    const statements = this.sqlite
      ? [addSources, addJwts]
      : [sql`with sources as (${addSources}), added as (${addJwts}) select ${DURABLE}`];
    await this.write(async (db) => {
      for (const statement of statements) await statement.execute(db);
    });
  }

  /**
   * A signing input that was signed twice has two rows, and is revoked if either is. One whose header has no kid fits
   * many keys, and a row vouches only for the one that signed.
   */
  standing({ jti, sub, sha256, keySet, kid, signedAt }: Question): Promise<Standing> {
    const revoked = sql`case when exists (select 1 ${COVERING}) then 1 else 0 end`;
    return this.read(async (db) => {
      const ofRows = sql<{ revoked: number | null }>`select max(${revoked}) as revoked
        from ${rowsOf(jti, sha256)} j cross join jwt_sources s where s.id = j.source and s.kid = ${kid}`;
      const [recorded] = (await ofRows.execute(db)).rows;
      if (recorded?.revoked != null) return { recorded: true, revoked: recorded.revoked === 1 };
      const rows = signedAt.map(
        (time) => sql`select cast(${jti} as text) as jti, cast(${sub} as text) as sub,
        cast(${time} as bigint) as created_at, cast(null as bigint) as seq`,
      );
      const ofClaims = sql<{ revoked: number }>`select max(${revoked}) as revoked
        from (${sql.join(rows, sql` union all `)}) j,
        (select '' as client, '' as client_id, cast(${keySet} as text) as key_set) s`;
      const [unrecorded] = (await ofClaims.execute(db)).rows;
      return { recorded: false, revoked: unrecorded?.revoked === 1 };
    });
  }

  /** Of up to `limit` sources that follow that one. */
  oldestRows(after: number, limit: number): Promise<OldestRow[]> {
    const query = sql<OldestRow>`select s.id as source, s.key_set_id,
      (select min(expires_at) from jwts where source = s.id) as expires_at
      from jwt_sources s where s.id > ${after} order by s.id limit ${limit}`;
    return this.read(async (db) => (await query.execute(db)).rows);
  }

  /** Deletes up to `limit` rows of JWTs that expired before that time, and says how many. */
  async prune(source: number, before: number, limit: number): Promise<number> {
    const query = sql`delete from jwts where seq in (select seq from jwts
      where source = ${source} and expires_at < ${before} order by expires_at limit ${limit}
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
