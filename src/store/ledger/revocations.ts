import { sql } from 'kysely';
import { fieldsOf, type Watermark, type RevocationField, type Selection } from '../../core/ledger/entry.js';
import type { Database } from '../schema.js';

/** Inside a transaction that no other one overlaps. */
export async function addRevocation(
  db: Database,
  selection: Selection,
  now: number,
  revision: number,
): Promise<Watermark> {
  const { seq, lastJwt } = await db
    .selectNoFrom([
      sql<number>`(select coalesce(max(seq), 0) + 1 from jwt_revocations)`.as('seq'),
      sql<number>`(select coalesce(max(seq), 0) from jwts)`.as('lastJwt'),
    ])
    .executeTakeFirstOrThrow();
  const { jti, sub, client = [], keySet, since, until } = selection;
  const field = fieldsOf(selection)[0] as RevocationField;
  const watermark = { seq, revision, cutoff: now, lastJwt };
  const common = {
    ...watermark,
    createdAt: now,
    field,
    keySet,
    since,
    until,
    andSub: field === 'jti' ? sub : null,
  };
  // A client has a name and an id, and either matches.
  const rows = (client.length > 0 ? client : [null]).map((name, index) => ({
    ...common,
    seq: seq + index,
    value: (jti ?? sub ?? name) as string,
    andClient: field === 'client' ? null : name,
  }));
  await db.insertInto('jwtRevocations').values(rows).execute();
  return watermark;
}

/** After rows have been copied into PostgreSQL: the next number must be past all that a revocation covers. */
export async function continueNumbers(db: Database): Promise<void> {
  await sql`select setval(pg_get_serial_sequence('jwts', 'seq'),
    greatest(1, (select max(seq) from jwts), (select max(last_jwt) from jwt_revocations)))`.execute(db);
}
