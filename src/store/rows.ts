import type { AuditEvent } from '../core/audit.js';
import type { Client, Scope } from '../core/clients.js';
import type { JsonObject } from '../core/json.js';
import type { PublicKey } from '../core/jwk.js';
import type { Policy } from '../core/policy.js';
import type { Key, KeySet } from '../core/ring.js';
import type { Settings } from '../core/settings.js';
import type { ClientRow, EventRow, KeyRow, KeySetRow } from './schema.js';

// The member names inside the JSON columns are part of the stored format: renaming one needs a migration.

function without<Row extends object, Name extends keyof Row>(row: Row, ...names: Name[]): Omit<Row, Name> {
  return Object.fromEntries(Object.entries(row).filter(([name]) => !names.includes(name as Name))) as Omit<
    Row,
    Name
  >;
}

export function setToRow(set: KeySet, revision: number): Omit<KeySetRow, 'seq'> {
  return {
    ...set,
    settings: JSON.stringify(set.settings),
    replacementDue: Number(set.replacementDue),
    revision,
  };
}

export function setFromRow(row: KeySetRow): KeySet {
  const settings = JSON.parse(row.settings) as Settings;
  return { ...without(row, 'seq', 'revision'), settings, replacementDue: row.replacementDue === 1 };
}

export function keyToRow(key: Key, keySetId: string): Omit<KeyRow, 'seq'> {
  return { ...key, keySetId, publicKey: JSON.stringify(key.publicKey), adopted: Number(key.adopted) };
}

export function keyFromRow(row: KeyRow): Key {
  const publicKey = JSON.parse(row.publicKey) as PublicKey;
  return { ...without(row, 'seq', 'keySetId'), publicKey, adopted: row.adopted === 1 };
}

export function clientToRow(client: Client): Omit<ClientRow, 'seq'> {
  return {
    ...client,
    scopes: JSON.stringify(client.scopes),
    policy: client.policy && JSON.stringify(client.policy),
  };
}

export function clientFromRow(row: ClientRow): Client {
  const policy = row.policy === null ? null : (JSON.parse(row.policy) as Policy);
  return { ...without(row, 'seq'), scopes: JSON.parse(row.scopes) as Scope[], policy };
}

export function eventFromRow({ seq, details, ...rest }: EventRow): AuditEvent {
  return { ...rest, id: seq, details: JSON.parse(details) as JsonObject };
}
