import { addColumns, type Migration } from '../tables.js';

export const clientIdentity: Migration = (db, backend) =>
  addColumns(db, backend, 'clients', { identity: 'text?' });
