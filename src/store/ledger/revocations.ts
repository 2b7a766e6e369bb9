import { sql } from 'kysely';
import type { Reach, Selection } from '../../core/ledger/entry.js';
import type { Database } from '../schema.js';

/** Inside a transaction that no other one overlaps. */
export async function addRevocation(
  db: Database,
  { field, values, keySet, since, until }: Selection,
  now: number,
  cutoff: number,
): Promise<Reach> {
  const { seq, lastJwt } = await db
    .selectNoFrom([
      sql<number>`(select coalesce(max(seq), 0) + 1 from jwt_revocations)`.as('seq'),
      sql<number>`(select coalesce(max(seq), 0) from jwts)`.as('lastJwt'),
    ])
    .executeTakeFirstOrThrow();
  const common = { createdAt: now, field, keySet, since, until, cutoff, lastJwt };
  const rows = values.map((value, index) => ({ ...common, seq: seq + index, value }));
  await db.insertInto('jwtRevocations').values(rows).execute();
  return { seq, cutoff, lastJwt };
}

/** After rows have been copied into PostgreSQL: the next number must be past all that a revocation covers. */
export async function continueNumbers(db: Database): Promise<void> {
  await sql`select setval(pg_get_serial_sequence('jwts', 'seq'),
    greatest(1, (select max(seq) from jwts), (select max(last_jwt) from jwt_revocations)))`.execute(db);
}
