import type { Client, Scope } from '../core/callers/clients.js';
import { NO_LIMITS } from '../core/callers/policy.js';
import { sameJson, type Json } from '../core/json.js';
import type { Key, KeySet, SetWithoutKeys } from '../core/keys/model.js';
import { DEFAULT_SETTINGS } from '../core/keys/settings.js';
import { PREVIOUS_MEMBERS } from './migrations/index.js';
import type { ClientRow, KeyRow, KeySetRow } from './schema.js';

// The member names inside the JSON columns are part of the stored format: renaming one needs a migration. A member
// that is absent has its default, so the defaults are part of it too.

const DEFAULTS = { settings: DEFAULT_SETTINGS, policy: NO_LIMITS };
type Column = keyof typeof DEFAULTS;

/** The members that the format before lacks, and that are not at their defaults. */
export function newMembersOf(column: Column, value: object): string[] {
  const defaults: Record<string, Json> = { ...DEFAULTS[column] };
  return Object.entries(value)
    .filter(
      ([name, member]) =>
        !PREVIOUS_MEMBERS[column].includes(name) && !sameJson(member as Json, defaults[name]),
    )
    .map(([name]) => name);
}

/** Without the new members that are not used, since a replica of the format before denies over any that it meets. */
function toJson(column: Column, value: object): string {
  const kept = [...PREVIOUS_MEMBERS[column], ...newMembersOf(column, value)];
  return JSON.stringify(Object.fromEntries(Object.entries(value).filter(([name]) => kept.includes(name))));
}

/** Format 2 put some members in a second column, which overrides the first. Unknown members are kept, and deny. */
function fromJson<Name extends Column>(
  column: Name,
  json: string,
  newer: string | null,
): (typeof DEFAULTS)[Name] {
  return { ...DEFAULTS[column], ...(JSON.parse(json) as object), ...(JSON.parse(newer ?? '{}') as object) };
}

export function setToRow(
  { keys, recordingStarts, ...set }: KeySet,
  revision: number,
): Omit<KeySetRow, 'seq'> {
  return {
    ...set,
    settings: toJson('settings', set.settings),
    newerSettings: null,
    graces: recordingStarts && JSON.stringify(recordingStarts),
    replacementDue: Number(set.replacementDue),
    revision,
  };
}

export function setFromRow({ seq, revision, newerSettings, graces, ...row }: KeySetRow): SetWithoutKeys {
  return {
    ...row,
    settings: fromJson('settings', row.settings, newerSettings),
    recordingStarts: JSON.parse(graces ?? 'null') as KeySet['recordingStarts'],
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

export function keyFromRow({ seq, keySetId, ...row }: KeyRow): Key {
  return {
    ...row,
    publicKey: JSON.parse(row.publicKey) as Key['publicKey'],
    certificate: JSON.parse(row.certificate ?? 'null') as Key['certificate'],
    adopted: row.adopted === 1,
    verifyOnly: row.verifyOnly === 1,
  };
}

export function clientToRow(client: Client): Omit<ClientRow, 'seq' | 'stamp'> {
  return {
    ...client,
    scopes: JSON.stringify(client.scopes),
    policy: client.policy && toJson('policy', client.policy),
    newerPolicy: null,
    identity: client.identity && JSON.stringify(client.identity),
  };
}

export function clientFromRow({ seq, stamp, newerPolicy, ...row }: ClientRow): Client {
  return {
    ...row,
    scopes: JSON.parse(row.scopes) as Scope[],
    policy: row.policy === null ? null : fromJson('policy', row.policy, newerPolicy),
    identity: JSON.parse(row.identity ?? 'null') as Client['identity'],
  };
}
