import { conflict } from './errors.js';
import { publishedKeys, withKeys, withSet, type Ring } from './ring.js';
import {
  DEFAULT_SET,
  DEFAULT_SETTINGS,
  changeSettings,
  checkSetName,
  type SettingsChange,
} from './settings.js';
import { quote } from './text.js';
import type { Moment } from './timing.js';

// What can be done to a key set. Each function returns the next ring or refuses.

export function createSet(id: string, name: string, change: SettingsChange, now: number): Ring {
  const set = {
    id,
    name: checkSetName(name),
    settings: changeSettings(DEFAULT_SETTINGS, change),
    createdAt: now,
    updatedAt: now,
    deletedAt: null,
    jwksChangedAt: now,
    oldCacheUntil: 0,
    oldCacheMaxAge: 0,
    replacementDue: false,
  };
  return { set, keys: [] };
}

/** `servedAt` is the last time at which the set's JWKS may have been fetched, or 0. */
export function updateSet(ring: Ring, change: SettingsChange, { now }: Moment, servedAt: number): Ring {
  const { settings: old, oldCacheUntil, oldCacheMaxAge } = ring.set;
  const settings = changeSettings(old, change);
  if (Object.entries(settings).every(([name, value]) => old[name as keyof typeof old] === value)) return ring;

  let next = withKeys(ring, (key) => {
    if (key.state === 'active' && settings.maxTtl > key.longestTtl) return { longestTtl: settings.maxTtl };
    // How closely a key is watched depends on publish_delay, so a new one would take the time since for a break.
    if (key.state === 'pending') return { seenAt: Math.max(key.seenAt, now) };
    return undefined;
  });
  const cachedUntil = servedAt + old.jwksMaxAge * 1000;
  if (settings.jwksMaxAge < old.jwksMaxAge && cachedUntil > now) {
    next = withSet(next, {
      oldCacheUntil: Math.max(oldCacheUntil, cachedUntil),
      oldCacheMaxAge: Math.max(oldCacheUntil > now ? oldCacheMaxAge : 0, old.jwksMaxAge),
    });
  }
  return withSet(next, { settings, updatedAt: now });
}

export function deleteSet(ring: Ring, { now }: Moment): Ring {
  const { name, settings } = ring.set;
  if (name === DEFAULT_SET) throw conflict(`the key set "${DEFAULT_SET}" cannot be deleted`);
  const published = publishedKeys(ring).length;
  if (published > 0) {
    const first = settings.rotationPeriod === null ? '' : 'turn rotation_period off and ';
    throw conflict(
      `key set ${quote(name)} still has published keys (${published}); ${first}revoke them with skip_replacement`,
    );
  }
  return withSet(ring, { deletedAt: now, updatedAt: now, replacementDue: false });
}
