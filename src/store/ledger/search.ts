import { sql, type RawBuilder } from 'kysely';
import type { JwtFilter, Watermark, RecordedJwt } from '../../core/ledger/entry.js';
import type { Backend } from '../backend.js';
import type { Database } from '../schema.js';
import { COVERING, bytesOf, cameBefore, hasHash, type JwtRow } from './schema.js';

// Each query leaves the planner one way in, since a wrong guess reads millions of rows.

type Sql = RawBuilder<unknown>;
/** The last JWT of the page before. */
export type Cursor = Pick<RecordedJwt, 'createdAt' | 'seq'>;

const NEWEST_FIRST = sql`order by j.created_at desc, j.seq desc`;

function all(...conditions: (Sql | false | undefined)[]): Sql {
  return sql.join([sql`true`, ...conditions.filter(Boolean)], sql` and `);
}

function ofSource({ client, keySet, kid }: JwtFilter): Sql {
  return all(
    client && sql`(s.client in (${sql.join(client)}) or s.client_id in (${sql.join(client)}))`,
    keySet !== undefined && sql`s.key_set = ${keySet}`,
    kid !== undefined && sql`s.kid = ${kid}`,
  );
}

function ofJwt({ sub, since, until }: JwtFilter, cursor?: Cursor): Sql {
  return all(
    sub !== undefined && sql`j.sub = ${sub}`,
    since !== undefined && sql`j.created_at >= ${since}`,
    until !== undefined && sql`j.created_at < ${until}`,
    cursor && sql`(j.created_at, j.seq) < (${cursor.createdAt}, ${cursor.seq})`,
  );
}

/** The JWTs `j` with their sources `s`, where a jti or a subject leads to them. SQLite keeps a cross join's order. */
function byClaim(dialect: Backend['dialect'], { jti, sha256, sub }: JwtFilter): Sql | undefined {
  if (jti === undefined && sha256 === undefined)
    return sub === undefined ? undefined : sql`jwts j cross join jwt_sources s`;
  const exact = all(
    jti === undefined ? sql`jti is null` : sql`jti = ${jti}`,
    sha256 !== undefined && hasHash(bytesOf(dialect, sha256)),
  );
  // Apart, so that the planner finds them by the index.
  return sql`(with j as materialized (select * from jwts where ${exact}) select * from j) j cross join jwt_sources s`;
}

/** Merges the sources, each of which is in order. */
function newestBySource(dialect: Backend['dialect'], sources: Sql, jwts: Sql, limit: number): Sql {
  const page = sql`${NEWEST_FIRST} limit ${limit}`;
  // SQLite leaves a source at its first row that is too old for the page.
  if (dialect === 'sqlite') {
    return sql`select j.seq from jwts j indexed by jwts_by_source
      where j.source in (select s.id from jwt_sources s where ${sources}) and ${jwts} ${page}`;
  }
  const newest = (count: number): Sql => sql`cross join lateral (select j.created_at, j.seq from jwts j
    where j.source = s.id and ${jwts} ${NEWEST_FIRST} limit ${count}) j`;
  // A page cannot draw on more sources than it has rows.
  const drawnOn = sql`select s.id from jwt_sources s ${newest(1)} where ${sources} ${page}`;
  return sql`select j.seq from (${drawnOn}) s ${newest(limit)} ${page}`;
}

export class JwtReader {
  constructor(
    private readonly db: Database,
    private readonly dialect: Backend['dialect'],
  ) {}

  async list(filter: JwtFilter, limit: number, cursor?: Cursor): Promise<RecordedJwt[]> {
    const [sources, jwts, claimed] = [ofSource(filter), ofJwt(filter, cursor), byClaim(this.dialect, filter)];
    const page = claimed
      ? sql`select j.seq from ${claimed} where s.id = j.source and ${sources} and ${jwts}
          ${NEWEST_FIRST} limit ${limit}`
      : newestBySource(this.dialect, sources, jwts, limit);
    const { rows } = await sql<Omit<RecordedJwt, keyof JwtRow> & JwtRow>`
      select j.*, s.client_id, s.client, s.key_set_id, s.key_set, s.kid,
        (select min(r.created_at) ${COVERING} and r.created_at < j.expires_at) as revoked_at
      from (${page}) page cross join jwts j cross join jwt_sources s
      where j.seq = page.seq and s.id = j.source ${NEWEST_FIRST}`.execute(this.db);
    return rows.map((row) => ({
      ...row,
      aud: JSON.parse(row.aud) as string[],
      sha256: Buffer.from(row.sha256).toString('hex'),
    }));
  }

  /** Those that were alive at `now` and not revoked. With a watermark, those that its revocation covered first. */
  async count(filter: JwtFilter, now: number, watermark?: Watermark): Promise<number> {
    const conditions = all(
      ofSource(filter),
      ofJwt(filter),
      sql`j.expires_at > ${now}`,
      watermark && cameBefore(watermark),
      sql`not exists (select 1 ${COVERING} and ${all(watermark && sql`r.seq < ${watermark.seq}`)})`,
    );
    const from = byClaim(this.dialect, filter) ?? sql`jwt_sources s cross join jwts j`;
    const { rows } = await sql<{ count: number }>`
      select count(*) as count from ${from} where s.id = j.source and ${conditions}`.execute(this.db);
    return rows[0]?.count ?? 0;
  }
}
