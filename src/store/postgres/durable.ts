import { sql } from 'kysely';

/** An expression that makes its transaction's commit wait for the disk, whatever the server's default. */
export const DURABLE = sql`case current_setting('synchronous_commit')
  when 'off' then set_config('synchronous_commit', 'on', true) end`;
