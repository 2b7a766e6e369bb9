import { addColumns, table, type Dialect } from './tables.js';

// A replica of format 2 reads the format only when it starts, so the way to stop it is to take away what it polls. The
// state moves to a new name, and such a replica reaches it through a view until the upgrade is finished.

const COLUMNS = [
  'revision',
  'own_revision',
  'clients_revision',
  'known_token',
  'longest_staleness',
  'moved_at',
];

/** They held off replicas of format 1, which may not run beside this one. In the order in which replicas read. */
const GUARDS = {
  settings: 'key_sets',
  new_key: 'signing_keys',
  retirement: 'signing_keys',
  activation: 'signing_keys',
  heir: 'signing_keys',
  policy: 'clients',
  generation: 'key_intents',
};

export function formatThree(dialect: Dialect): string[] {
  const isSqlite = dialect === 'sqlite';
  const changes = COLUMNS.map((column) => `${column} = new.${column}`).join(', ');
  const writeThrough = `create trigger service_state_update instead of update on service_state
        begin update keyturn_state set ${changes}; end`;
  return [
    'alter table service_state rename to keyturn_state',
    ...Object.entries(GUARDS).flatMap(([guard, on]) =>
      isSqlite
        ? `drop trigger keyturn_guard_${guard}`
        : [`drop trigger keyturn_guard_${guard} on ${on}`, `drop function keyturn_guard_${guard}`],
    ),
    `create view service_state as select id, ${COLUMNS.join(', ')} from keyturn_state`,
    // PostgreSQL writes through a view by itself.
    ...(isSqlite ? [writeThrough] : []),
    ...addColumns(dialect, 'keyturn_schema', { prepared: 'number?' }),
    ...addColumns(dialect, 'keyturn_state', {
      features: 'number?',
      peak_staleness: 'number?',
      heartbeat_gaps: 'text?',
    }),
    'update keyturn_state set features = 2, peak_staleness = longest_staleness',
    table(dialect, 'replicas', {
      id: 'text',
      host: 'text',
      format: 'number',
      revision: 'number',
      seen_at: 'number',
    }),
    ...addColumns(dialect, 'keyturn_state', { revocation_revision: 'number?' }),
    ...addColumns(dialect, 'jwts', {
      revision: 'number?',
      uptime: 'number?',
      unrecorded_from: 'number?',
      unrecorded_to: 'number?',
      unrecorded_revision: 'number?',
    }),
    ...addColumns(dialect, 'jwt_revocations', {
      revision: 'number?',
      and_sub: 'text?',
      and_client: 'text?',
    }),
    table(dialect, 'ledger_uptime', { id: 'number', uptime: 'number' }),
    'insert into ledger_uptime (id, uptime) values (1, 0)',
    // Every row that has a revision is later than these, even if a clock that was ahead says otherwise.
    'update jwt_revocations set revision = 0',
  ];
}
