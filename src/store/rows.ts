import type { AuditEvent } from '../core/audit.js';
import type { Client, Scope } from '../core/callers/clients.js';
import type { Identity } from '../core/callers/identity.js';
import type { JsonObject } from '../core/json.js';
import type { Certificate } from '../core/keys/certificate.js';
import type { PublicKey } from '../core/keys/jwk.js';
import type { Graces, Key, KeySet } from '../core/keys/ring.js';
import { POLICY_SHAPE, SETTINGS_SHAPE, join, split } from './masks.js';
import type { ClientRow, EventRow, KeyRow, KeySetRow } from './schema.js';

// The member names inside the JSON columns are part of the stored format: renaming one needs a migration.

export function without<Row extends object, Name extends keyof Row>(
  row: Row,
  ...names: Name[]
): Omit<Row, Name> {
  return Object.fromEntries(Object.entries(row).filter(([name]) => !names.includes(name as Name))) as Omit<
    Row,
    Name
  >;
}

export function setToRow(set: KeySet, revision: number): Omit<KeySetRow, 'seq'> {
  const { old, newer } = split(set.settings, SETTINGS_SHAPE);
  return {
    ...set,
    settings: old,
    newerSettings: newer,
    graces: set.graces && JSON.stringify(set.graces),
    replacementDue: Number(set.replacementDue),
    revision,
  };
}

export function setFromRow(row: KeySetRow): KeySet {
  const settings = join(row.settings, row.newerSettings, SETTINGS_SHAPE);
  const graces = row.graces === null ? null : (JSON.parse(row.graces) as Graces);
  return {
    ...without(row, 'seq', 'revision', 'newerSettings'),
    settings,
    graces,
    replacementDue: row.replacementDue === 1,
  };
}

export function keyToRow(key: Key, keySetId: string): Omit<KeyRow, 'seq'> {
  return {
    ...key,
    keySetId,
    publicKey: JSON.stringify(key.publicKey),
    adopted: Number(key.adopted),
    verifyOnly: key.verifyOnly ? 1 : null,
    certificate: key.certificate && JSON.stringify(key.certificate),
  };
}

export function keyFromRow(row: KeyRow): Key {
  const publicKey = JSON.parse(row.publicKey) as PublicKey;
  const certificate = row.certificate === null ? null : (JSON.parse(row.certificate) as Certificate);
  return {
    ...without(row, 'seq', 'keySetId'),
    publicKey,
    certificate,
    adopted: row.adopted === 1,
    verifyOnly: row.verifyOnly === 1,
  };
}

export function clientToRow(client: Client): Omit<ClientRow, 'seq' | 'stamp'> {
  const policy = client.policy && split(client.policy, POLICY_SHAPE);
  return {
    ...client,
    scopes: JSON.stringify(client.scopes),
    policy: policy?.old ?? null,
    newerPolicy: policy?.newer ?? null,
    identity: client.identity && JSON.stringify(client.identity),
  };
}

export function clientFromRow(row: ClientRow): Client {
  const policy = row.policy === null ? null : join(row.policy, row.newerPolicy, POLICY_SHAPE);
  return {
    ...without(row, 'seq', 'stamp', 'newerPolicy'),
    scopes: JSON.parse(row.scopes) as Scope[],
    policy,
    identity: row.identity === null ? null : (JSON.parse(row.identity) as Identity),
  };
}

export function eventFromRow({ seq, details, ...rest }: EventRow): AuditEvent {
  return { ...rest, id: seq, details: JSON.parse(details) as JsonObject };
}
