import { tailOf } from '../core/keys/publication.js';
import { PUBLISHED_STATES, lacksCertificate, type KeyState } from '../core/keys/model.js';
import { SETTINGS, SETTING_NAMES, type Settings } from '../core/keys/settings.js';
import { destructionAt, heirAmong, newKeysWait } from '../core/keys/timing.js';
import { snakeCase } from '../core/text.js';
import type { Key, KeySet } from './resources.js';

// The rules of src/core, applied to REST answers. Times and lengths of time are milliseconds.

function settingsOf(set: Record<string, unknown>): Settings {
  const entries = SETTING_NAMES.map((name) => {
    // An older server lacks the newer settings.
    const value = set[snakeCase(name)] ?? SETTINGS[name].default;
    return [
      name,
      SETTINGS[name].kind === 'duration' && typeof value === 'string' ? parseFloat(value) : value,
    ];
  });
  return Object.fromEntries(entries) as Settings;
}

function stateOf({ state }: Key): KeyState {
  return state.toLowerCase() as Lowercase<typeof state>;
}

export function isPublished(key: Key): boolean {
  return PUBLISHED_STATES.includes(stateOf(key));
}

/** The key that takes over if the active one is revoked. `keys` come oldest first. */
export function heirOf(set: KeySet, keys: Key[]): Key | undefined {
  return heirAmong(
    settingsOf(set),
    keys.map((key) => ({ key, state: stateOf(key), certificate: key.certificate_pem })),
  )?.key;
}

/** Whether the key, or else a new one, may not sign until it is given a certificate. */
export function waitsForCertificate(set: KeySet, key?: Key): boolean {
  const settings = settingsOf(set);
  return key ? lacksCertificate(settings, { certificate: key.certificate_pem }) : newKeysWait(settings);
}

/** How long a key stays published after it has signed, at least: `max_ttl` may have been longer before. */
export function leastTailOf(set: KeySet): number {
  return tailOf(settingsOf(set)) * 1000;
}

/** When a final key loses its private key. */
export function destructionOf(set: KeySet, key: Key): number {
  return destructionAt(settingsOf(set), { updatedAt: Date.parse(key.updated_at) });
}
