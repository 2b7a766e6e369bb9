import { sql } from 'kysely';
import { createIndexes, table, type Migration } from './tables.js';

export const formatOne: Migration = async (db, backend) => {
  const row = { id: 'text', seq: 'number', created_at: 'number', updated_at: 'number' } as const;
  const tables = [
    table(db, backend, 'service_state', {
      id: 'number',
      revision: 'number',
      clients_revision: 'number',
      known_token: 'text?',
      longest_staleness: 'number?',
      moved_at: 'number?',
    }).addCheckConstraint('one_state', sql`id = 1`),
    table(db, backend, 'key_sets', {
      ...row,
      name: 'text',
      settings: 'text',
      deleted_at: 'number?',
      jwks_changed_at: 'number',
      old_cache_until: 'number',
      old_cache_max_age: 'number',
      replacement_due: 'number',
      revision: 'number',
    }),
    table(db, backend, 'signing_keys', {
      ...row,
      key_set_id: 'text',
      kid: 'text',
      thumbprint: 'text',
      algorithm: 'text',
      public_key: 'text',
      object_id: 'text',
      object_label: 'text',
      adopted: 'number',
      state: 'text',
      served_since: 'number',
      seen_at: 'number',
      requested_at: 'number?',
      activated_at: 'number?',
      retired_at: 'number?',
      published_until: 'number?',
      destroyed_at: 'number?',
      longest_ttl: 'number',
      revocation_reason: 'text?',
    })
      .addForeignKeyConstraint('key_has_set', ['key_set_id'], 'key_sets', ['id'])
      .addCheckConstraint(
        'known_state',
        sql`state in ('pending', 'active', 'retired', 'expired', 'revoked')`,
      ),
    table(db, backend, 'clients', {
      ...row,
      name: 'text',
      scopes: 'text',
      policy: 'text?',
      expires_at: 'number?',
      certificate_name: 'text?',
      credential_hash: 'text?',
      previous_hash: 'text?',
      previous_expires_at: 'number?',
    }),
    table(db, backend, 'audit_events', {
      seq: 'number',
      created_at: 'number',
      actor: 'text',
      action: 'text',
      target: 'text',
      key_set: 'text?',
      reason: 'text?',
      details: 'text',
      request_id: 'text?',
    }),
    table(db, backend, 'key_intents', {
      id: 'text',
      key_set_id: 'text',
      owner: 'text',
      pid: 'number',
      history: 'text',
      created_at: 'number',
      expires_at: 'number',
      abandoned_at: 'number?',
    }),
  ];
  for (const builder of tables) await builder.execute();

  await createIndexes(db, [
    'unique index key_sets_seq on key_sets (seq)',
    'unique index key_sets_name on key_sets (name) where deleted_at is null',
    'index key_sets_revision on key_sets (revision)',
    'unique index signing_keys_seq on signing_keys (seq)',
    'unique index signing_keys_kid on signing_keys (kid)',
    'unique index signing_keys_thumbprint on signing_keys (thumbprint)',
    "unique index signing_keys_one_active on signing_keys (key_set_id) where state = 'active'",
    'index signing_keys_by_age on signing_keys (key_set_id, created_at, seq)',
    'index signing_keys_by_update on signing_keys (key_set_id, updated_at, seq)',
    'index signing_keys_by_retirement on signing_keys (key_set_id, retired_at, seq)',
    'index signing_keys_by_state on signing_keys (key_set_id, state, created_at, seq)',
    'index signing_keys_undestroyed on signing_keys (key_set_id) where destroyed_at is null',
    'unique index clients_seq on clients (seq)',
    'unique index clients_name on clients (name)',
    'unique index clients_certificate_name on clients (certificate_name)',
    'index audit_events_by_age on audit_events (created_at, seq)',
    'index audit_events_by_target on audit_events (target)',
    'index audit_events_by_key_set on audit_events (key_set, created_at, seq)',
  ]);

  const now = backend.clock.now();
  const settings = JSON.stringify({
    algorithm: 'RS256',
    rsaBits: 2048,
    issuer: null,
    defaultTtl: 900,
    maxTtl: 86_400,
    jwksMaxAge: 300,
    publishDelay: 10_800,
    expiryMargin: 300,
    rotationPeriod: null,
    strictActivation: false,
    destroyAfter: 604_800,
    maxPublishedKeys: 100,
  });
  await sql`insert into service_state (id, revision, clients_revision) values (1, 0, 0)`.execute(db);
  await sql`insert into key_sets (id, seq, name, settings, created_at, updated_at, jwks_changed_at,
      old_cache_until, old_cache_max_age, replacement_due, revision)
    values ('default', 1, 'default', ${settings}, ${now}, ${now}, ${now}, 0, 0, 0, 0)`.execute(db);
};
