import type { Backend } from './backend.js';
import { FORMAT } from './migrations/index.js';
import type { Replica } from './schema.js';

// The processes that serve a PostgreSQL database. None of this takes the lock of changes, or raises the revision.

export const HEARTBEAT_MS = 3000;
const LAPSE_MS = 10_000;
const FORGET_MS = 86_400_000;

export async function register(
  { db, clock }: Backend,
  self: Omit<Replica, 'format' | 'seenAt'>,
): Promise<void> {
  const row = { ...self, format: FORMAT, seenAt: clock.now() };
  await db
    .insertInto('replicas')
    .values(row)
    .onConflict((conflict) => conflict.column('id').doUpdateSet(row))
    .execute();
}

/** Also forgets those that were killed long ago. */
export async function deregister({ db, clock }: Backend, id: string): Promise<void> {
  await db
    .deleteFrom('replicas')
    .where((eb) => eb('id', '=', id).or('seenAt', '<', clock.now() - FORGET_MS))
    .execute();
}

export function liveReplicas({ db, clock }: Backend): Promise<Replica[]> {
  const now = clock.now();
  // One from the future was last seen before the clock was put back.
  return db
    .selectFrom('replicas')
    .selectAll()
    .where((eb) => eb.between('seenAt', now - LAPSE_MS, now + LAPSE_MS))
    .execute();
}
