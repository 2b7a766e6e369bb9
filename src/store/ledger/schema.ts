import { sql, type RawBuilder } from 'kysely';
import type { Reach, Selection, Source } from '../../core/ledger/entry.js';

export interface SourceRow extends Source {
  /** A hash of the rest, so that replicas agree on it without asking. */
  id: number;
}

export interface JwtRow {
  seq: number;
  source: number;
  createdAt: number;
  expiresAt: number;
  sha256: Buffer;
  jti: string | null;
  sub: string | null;
  aud: string;
}

/** A revocation is one row, however many JWTs it covers: it is atomic, and holds no lock for long. */
export interface RevocationRow extends Reach {
  createdAt: number;
  field: Selection['field'];
  value: string;
  keySet: string | null;
  since: number | null;
  until: number | null;
}

/**
 * The revocations `r` that cover the JWT `j` of the source `s`. The first condition is for the index. A JWT without a
 * row has no `seq`, and its time may be from a clock that is ahead.
 */
export const COVERING = sql`from jwt_revocations r
  where r.value in (j.jti, j.sub, s.client, s.client_id)
    and case r.field when 'jti' then r.value = j.jti when 'sub' then r.value = j.sub
      else r.value in (s.client, s.client_id) end
    and (r.key_set is null or r.key_set = s.key_set)
    and (r.since is null or j.created_at >= r.since)
    and (r.until is null or j.created_at < r.until)
    and (j.created_at <= r.cutoff or j.seq <= r.last_jwt or (j.seq is null and r.field = 'jti'))`;

/** The rows with this jti and, if it is given, this hash. Apart, so that the planner finds them by the index. */
export function rowsOf(jti: string | null, sha256: string | undefined): RawBuilder<unknown> {
  const bytes = sha256 === undefined ? undefined : Buffer.from(sha256, 'hex');
  const hashed = bytes
    ? sql`and substr(sha256, 1, 4) = ${bytes.subarray(0, 4)} and sha256 = ${bytes}`
    : sql``;
  const named = jti === null ? sql`jti is null` : sql`jti = ${jti}`;
  return sql`(with j as materialized (select * from jwts where ${named} ${hashed}) select * from j)`;
}
