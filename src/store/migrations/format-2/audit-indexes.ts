import { createIndexes, type Migration } from '../tables.js';

export const auditIndexes: Migration = (db) =>
  createIndexes(db, [
    'index audit_events_by_action on audit_events (action, created_at, seq)',
    'index audit_events_by_actor on audit_events (actor, created_at, seq)',
  ]);
