import type { Backend } from './backend.js';
import { FORMAT } from './migrations/index.js';
import type { Replica } from './schema.js';

export const HEARTBEAT_MS = 3000;
const LAPSE_MS = 10_000;
const FORGET_MS = 86_400_000;

/** The processes that serve a PostgreSQL database. None of this takes the lock of changes, or raises the revision. */
export class ReplicaTable {
  constructor(private readonly backend: Backend) {}

  async register(self: Omit<Replica, 'format' | 'seenAt'>): Promise<void> {
    const { db, clock } = this.backend;
    const row = { ...self, format: FORMAT, seenAt: clock.now() };
    const insert = db.insertInto('replicas').values(row);
    await insert.onConflict((conflict) => conflict.column('id').doUpdateSet(row)).execute();
  }

  /** Also forgets those that were killed long ago. */
  async deregister(id: string): Promise<void> {
    const { db, clock } = this.backend;
    await db
      .deleteFrom('replicas')
      .where((eb) => eb('id', '=', id).or('seenAt', '<', clock.now() - FORGET_MS))
      .execute();
  }

  /** Those that have registered lately. One from the future was last seen before the clock was put back. */
  live(): Promise<Replica[]> {
    const now = this.backend.clock.now();
    const all = this.backend.db.selectFrom('replicas').selectAll();
    return all.where((eb) => eb.between('seenAt', now - LAPSE_MS, now + LAPSE_MS)).execute();
  }
}
