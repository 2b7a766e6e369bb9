import { addColumns, execute, table, type Migration } from '../tables.js';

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

export const twoSteps: Migration = async (db, backend) => {
  const isSqlite = backend.dialect === 'sqlite';
  await execute(db, [
    'alter table service_state rename to keyturn_state',
    ...Object.entries(GUARDS).flatMap(([guard, on]) =>
      isSqlite
        ? `drop trigger keyturn_guard_${guard}`
        : [`drop trigger keyturn_guard_${guard} on ${on}`, `drop function keyturn_guard_${guard}`],
    ),
    `create view service_state as select id, ${COLUMNS.join(', ')} from keyturn_state`,
  ]);
  // PostgreSQL writes through a view by itself.
  if (isSqlite) {
    const changes = COLUMNS.map((column) => `${column} = new.${column}`).join(', ');
    await execute(db, [
      `create trigger service_state_update instead of update on service_state
        begin update keyturn_state set ${changes}; end`,
    ]);
  }
  await addColumns(db, backend, 'keyturn_schema', { prepared: 'number?' });
  await addColumns(db, backend, 'keyturn_state', {
    features: 'number?',
    peak_staleness: 'number?',
    heartbeat_gaps: 'text?',
  });
  await execute(db, ['update keyturn_state set features = 2, peak_staleness = longest_staleness']);
  await table(db, backend, 'replicas', {
    id: 'text',
    host: 'text',
    format: 'number',
    revision: 'number',
    seen_at: 'number',
  }).execute();
};

export const shutOutFormatTwo: Migration = (db) => execute(db, ['drop view service_state']);
