import { addColumns, type Migration } from '../tables.js';

export const certificates: Migration = (db, backend) =>
  addColumns(db, backend, 'signing_keys', { certificate: 'text?', verify_only: 'number?' });
