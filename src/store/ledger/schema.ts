import { sql, type RawBuilder } from 'kysely';
import type { Watermark, RevocationField, Source } from '../../core/ledger/entry.js';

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
  /** Null, like the rest, in a row that format 2 wrote. */
  revision: number | null;
  /** The ledger's, when the row was written. */
  uptime: number | null;
  unrecordedFrom: number | null;
  unrecordedTo: number | null;
  unrecordedRevision: number | null;
}

/** A revocation is one row, however many JWTs it covers: it is atomic, and holds no lock for long. */
export interface RevocationRow extends Omit<Watermark, 'revision'> {
  /** Null if a replica of format 2 made it during the upgrade. */
  revision: number | null;
  createdAt: number;
  field: RevocationField;
  value: string;
  andSub: string | null;
  andClient: string | null;
  keySet: string | null;
  since: number | null;
  until: number | null;
}

/** Whether the row `j` came before a revocation. The clock decides only where one of them has no revision. */
export function cameBefore({
  revision,
  cutoff,
  lastJwt,
}: Record<keyof Omit<Watermark, 'seq'>, unknown>): RawBuilder<unknown> {
  return sql`(j.seq <= ${lastJwt} or coalesce(j.revision < ${revision}, j.created_at <= ${cutoff}))`;
}

const AS_RECORDED = sql`(r.since is null or j.created_at >= r.since) and (r.until is null or j.created_at < r.until)
  and ${cameBefore({ revision: sql`r.revision`, cutoff: sql`r.cutoff`, lastJwt: sql`r.last_jwt` })}`;

/** Nobody knows the client of a JWT without a row. A jti names one JWT, whenever it was signed. */
const AS_UNRECORDED = sql`j.unrecorded_from is not null and r.field <> 'client' and r.and_client is null
  and (r.since is null or j.unrecorded_to >= r.since) and (r.until is null or j.unrecorded_from < r.until)
  and (r.field = 'jti' or j.unrecorded_from <= r.cutoff or j.unrecorded_revision < r.revision)`;

/** The revocations `r` that cover the JWT `j` of the source `s`. The first condition is for the index. */
export const COVERING = sql`from jwt_revocations r
  where r.value in (j.jti, j.sub, s.client, s.client_id)
    and case r.field when 'jti' then r.value = j.jti when 'sub' then r.value = j.sub
      else r.value in (s.client, s.client_id) end
    and (r.and_sub is null or r.and_sub = j.sub)
    and (r.and_client is null or r.and_client in (s.client, s.client_id))
    and (r.key_set is null or r.key_set = s.key_set)
    and (${AS_RECORDED} or ${AS_UNRECORDED})`;

/** Whether a row has this hash. The first condition is for the index. */
export function hasHash(sha256: RawBuilder<unknown>): RawBuilder<unknown> {
  return sql`substr(sha256, 1, 4) = substr(${sha256}, 1, 4) and sha256 = ${sha256}`;
}

export function bytesOf(dialect: 'sqlite' | 'postgres', hex: unknown): RawBuilder<Buffer> {
  return dialect === 'sqlite' ? sql`unhex(${hex})` : sql`decode(${hex}, 'hex')`;
}
