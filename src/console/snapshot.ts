import type { Key, KeySet, Page } from '../api/resources.js';
import { heirOf, isPublished } from '../api/rules.js';
import { PUBLISHED_STATES } from '../core/keys/model.js';
import type { Api } from './api.js';
import { timeOf } from './time.js';

export const RECENT_KEYS = 100;

/** A set with, oldest first, its published and its recent keys. */
export interface Snapshot {
  set: KeySet;
  keys: Key[];
  readAt: number;
}

export async function loadSnapshot(api: Api, set: KeySet): Promise<Snapshot> {
  const [query, readAt] = [{ key_set: set.name }, api.now()];
  // One call shows one moment. Only a long history can hide a published key from it.
  const { data, meta } = await api.get<Page<Key>>('signing-keys', { ...query, per_page: RECENT_KEYS });
  const keys = new Map(data.reverse().map((key) => [key.id, key]));
  // In the order of a key's life, so that a key which moves on meanwhile is met again rather than missed.
  for (const state of meta.total > data.length ? PUBLISHED_STATES : []) {
    const filter = { 'filter[state]': state, 'order[created_at]': 'ASC' };
    for (const key of await api.all<Key>('signing-keys', { ...query, ...filter })) keys.set(key.id, key);
  }
  const byAge = [...keys.values()].sort((a, b) => Date.parse(a.created_at) - Date.parse(b.created_at));
  return { set, keys: byAge, readAt };
}

export function activeKey({ keys }: Snapshot): Key | undefined {
  return keys.find((key) => key.state === 'ACTIVE');
}

/** The key that a rotation brings in. */
export function nextKey(snapshot: Snapshot): Key | undefined {
  return snapshot.keys.find((key) => key.activate_at) ?? heirOf(snapshot.set, snapshot.keys);
}

/** The last to leave the JWKS comes first. */
export function byDeparture(keys: Key[]): Key[] {
  return keys.toSorted((a, b) => (timeOf(b.published_until) ?? 0) - (timeOf(a.published_until) ?? 0));
}

export function retiredKeys({ keys }: Snapshot): Key[] {
  return byDeparture(keys.filter((key) => key.state === 'RETIRED'));
}

export function readyAt(key: Key): number {
  return timeOf(key.ready_at) ?? 0;
}

/** When the next key takes over, if that is scheduled. A rotation that is late has still to happen. */
export function handoverAt(snapshot: Snapshot, now: number): number | undefined {
  const at = timeOf(nextKey(snapshot)?.activate_at);
  return at === undefined ? undefined : Math.max(at, now);
}

/** The times at which the set changes by itself. */
export function dueTimes({ keys }: Snapshot): number[] {
  return keys.filter(isPublished).flatMap((key) => timeOf(key.activate_at ?? key.published_until) ?? []);
}
