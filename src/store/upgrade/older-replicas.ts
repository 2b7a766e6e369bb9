import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { quote } from '../../core/text.js';
import type { Backend } from '../backend.js';

const LOOKS = 10;
const LOOK_MS = 100;

/**
 * Names each replica on PostgreSQL that is seen to run a format before 3: those name this table four times a second.
 * Later ones do not, so format 4 must also look for them in `ReplicaTable`.
 */
export async function olderReplicas({ db }: Backend): Promise<string[]> {
  const query = sql<{ pid: number; usename: string; address: string | null }>`
    select pid, usename, host(client_addr) as address from pg_stat_activity
    where datname = current_database() and query like ${'select (select revision from service_state)%'}
      and (state = 'active' or state_change > clock_timestamp() - interval '2 seconds')`;
  // A connection shows only its last statement, which may be another at any one moment.
  for (let look = 0; look < LOOKS; look++) {
    const { rows } = await query.execute(db);
    if (rows.length > 0) {
      return rows.map(
        ({ pid, usename, address }) =>
          `connection ${pid} of user ${quote(usename)} from ${address ?? 'a local socket'}`,
      );
    }
    await sleep(LOOK_MS);
  }
  return [];
}
