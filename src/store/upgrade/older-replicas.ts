import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { quote } from '../../core/text.js';
import type { Backend } from '../backend.js';
import { FORMAT } from '../migrations/index.js';
import { ReplicaTable } from '../replicas.js';
import type { Stage } from './format.js';

const FIRST_THAT_REGISTERS = 3;
const LOOKS = 10;
const LOOK_MS = 100;

/** Replicas before format 3 name this table four times a second, and no later one does. */
async function pollers({ db }: Backend): Promise<string[]> {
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

/** Names each replica on PostgreSQL that is seen to run a format before `format`. */
export async function olderReplicas(
  backend: Backend,
  { version }: Stage,
  format = FORMAT,
): Promise<string[]> {
  if (version < FIRST_THAT_REGISTERS) return pollers(backend);
  const older = (await new ReplicaTable(backend).live()).filter((replica) => replica.format < format);
  return older.map((replica) => `format ${replica.format} on ${quote(replica.host)}`);
}
