import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';
import { expect } from 'vitest';
import { ConfigError } from '../../src/core/errors.js';
import { systemAuthor } from '../../src/core/audit.js';
import type { Client } from '../../src/core/callers/clients.js';
import { addPending } from '../../src/core/keys/lifecycle.js';
import type { PageRequest } from '../../src/core/paging.js';
import type { KeyPair, KeySet } from '../../src/core/keys/model.js';
import type { Moment } from '../../src/core/clock.js';
import { Store } from '../../src/store/store.js';
import { callOf } from '../support/call.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { query } from '../support/postgres.js';

export const AUTHOR = systemAuthor('init');

export const asker = (id = 'test') => callOf(id);

export const newFile = () => join(tempDir(), 'keyturn.db');

export async function open(location: string) {
  const store = await Store.open(location, { create: true });
  onCleanup(() => store.close());
  return store;
}

/** The message with which the location is refused. `lasting` is whether a restart would be in vain. */
export async function refusal(location: string, lasting = true) {
  const error = await Store.open(location).then(
    (store) => store.close(),
    (reason) => reason,
  );
  expect(error).toBeInstanceOf(Error);
  expect(error instanceof ConfigError, error.message).toBe(lasting);
  expect(error.message).not.toMatch(/hunter2|secret/);
  return error.message;
}

/** Runs SQL behind the store's back, in either database. */
export async function raw(location: string, text: string): Promise<any[]> {
  if (location.startsWith('postgres://')) return query(location, text);
  const file = new Sqlite(location);
  try {
    if (/^(select|explain|pragma)/.test(text)) return file.prepare(text).all();
    file.exec(text);
    return [];
  } finally {
    file.close();
  }
}

export function pair(kid: string): KeyPair {
  const id = randomUUID();
  const names = { objectId: id.replaceAll('-', ''), objectLabel: `label-${kid}` };
  const publicKey = { kty: 'OKP', crv: 'Ed25519', x: kid } as const;
  return {
    id,
    kid,
    thumbprint: `print-${kid}`,
    algorithm: 'EdDSA',
    publicKey,
    ...names,
    adopted: false,
    verifyOnly: false,
    certificate: null,
  };
}

export function client(name: string, fields: Partial<Client> = {}): Client {
  const profile = {
    name,
    scopes: ['sign'] as const,
    policy: null,
    expiresAt: null,
    certificateName: null,
    identity: null,
  };
  const hashes = { credentialHash: `hash-${name}`, previousHash: null, previousExpiresAt: null };
  return { id: randomUUID(), ...profile, ...hashes, createdAt: 1, updatedAt: 1, ...fields };
}

export function intent(id: string) {
  return { id, keySetId: 'default', owner: 'test', pid: 1, createdAt: 1, expiresAt: 2, abandonedAt: null };
}

export function edit(store: Store, change: (set: KeySet, moment: Moment) => KeySet, setId = 'default') {
  return store.write(async (transaction) => {
    const before = await transaction.keySet(setId);
    const after = change(before, { now: transaction.now, staleness: 0 });
    await transaction.saveSet(before, after);
    return after;
  });
}

export function addKeys(store: Store, ...kids: string[]) {
  return edit(store, (set, moment) => kids.reduce((next, kid) => addPending(next, pair(kid), moment), set));
}

export const setOf = (store: Store) => store.read((reader) => reader.keySet('default'));

/** `order` is like "kid asc". */
export function paging(page: number, perPage: number, ...order: string[]) {
  const terms = order.map((term) => term.split(' ')).map(([field, direction]) => ({ field, direction }));
  return { page, perPage, order: terms } as PageRequest<string>;
}

/** All that the store can tell, but for intents. */
export async function everything(store: Store) {
  const jwts = await store.reportJwts(asker(), (reader) => reader.list({}, 100_000));
  return store.read(async (reader) => {
    const { sets, clients } = await reader.changesSince(-1);
    const keys = [];
    for (const set of sets) keys.push(...(await reader.listKeys(set.id, {}, paging(1, 100_000))).items);
    const events = (await reader.listEvents({}, paging(1, 100_000))).items;
    return { state: await reader.state(), sets, keys, clients, events, jwts };
  });
}

/** Gives the default set a long past of destroyed keys, with an audit event each. */
export async function addHistory(location: string, count: number) {
  const numbers = `with recursive n (i) as (select 1001 union all select i + 1 from n where i < ${1000 + count})`;
  await raw(
    location,
    `${numbers} insert into signing_keys (id, seq, created_at, updated_at, key_set_id, kid, thumbprint, algorithm,
       public_key, object_id, object_label, adopted, state, served_since, seen_at, retired_at, destroyed_at, longest_ttl)
     select 'id' || i, i, i, i, 'default', 'kid' || i, 'print' || i, 'RS256', '{"kty":"RSA","e":"AQAB","n":"${'n'.repeat(342)}"}',
       '', '', 0, 'expired', i, i, i, i, 1 from n;
     ${numbers} insert into audit_events (seq, created_at, actor, action, target, key_set, details)
     select i, i, 'admin', 'key.created', 'id' || i, 'default', '{}' from n`,
  );
}
