import { addColumns, execute, table, type Migration } from '../tables.js';

export const ledgerOrder: Migration = async (db, backend) => {
  await addColumns(db, backend, 'keyturn_state', { revocation_revision: 'number?' });
  await addColumns(db, backend, 'jwts', {
    revision: 'number?',
    uptime: 'number?',
    unrecorded_from: 'number?',
    unrecorded_to: 'number?',
    unrecorded_revision: 'number?',
  });
  await addColumns(db, backend, 'jwt_revocations', {
    revision: 'number?',
    and_sub: 'text?',
    and_client: 'text?',
  });
  await table(db, backend, 'ledger_uptime', { id: 'number', uptime: 'number' }).execute();
  await execute(db, [
    'insert into ledger_uptime (id, uptime) values (1, 0)',
    // Every row that has a revision is later than these, even if a clock that was ahead says otherwise.
    'update jwt_revocations set revision = 0',
  ]);
};
