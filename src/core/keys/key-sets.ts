import type { Moment } from '../clock.js';
import { alreadyExists, failedPrecondition } from '../errors.js';
import { checkCertified } from './lifecycle.js';
import { allowForSettings, type Serving } from './publication.js';
import { publishedKeys, type KeySet, type SetWithoutKeys } from './model.js';
import {
  DEFAULT_SET,
  DEFAULT_SETTINGS,
  changeSettings,
  checkSetName,
  checkUpdate,
  type SettingsChange,
} from './settings.js';
import { quote } from '../text.js';

// What can be done to a key set. Each function returns the next set or refuses.

export function createSet(id: string, name: string, change: SettingsChange, now: number): KeySet {
  return {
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
    recordingStarts: null,
    keys: [],
  };
}

/** `former` is the last set of that name. Policies and verifiers know a set by its name, and may still trust it. */
export function checkSuccessor({ name, settings }: KeySet, former: SetWithoutKeys | undefined): void {
  if (!former) return;
  if (former.deletedAt === null) throw alreadyExists(`key set ${quote(name)} already exists`);
  if (former.settings.purpose === settings.purpose) return;
  throw failedPrecondition(
    `a deleted key set ${quote(name)} had the purpose ${former.settings.purpose}, and its clients and verifiers ` +
      'may still go by that; keep the purpose, or choose another name',
  );
}

export function updateSet(set: KeySet, change: SettingsChange, moment: Moment, serving: Serving): KeySet {
  const settings = changeSettings(set.settings, change);
  if (!checkUpdate(set.settings, settings)) return set;
  for (const key of set.keys)
    if (key.state === 'active' || key.requestedAt !== null) checkCertified(settings, key);
  return { ...allowForSettings(set, settings, moment, serving), settings, updatedAt: moment.now };
}

export function deleteSet(set: KeySet, { now }: Moment): KeySet {
  const { name, settings } = set;
  if (name === DEFAULT_SET) throw failedPrecondition(`the key set "${DEFAULT_SET}" cannot be deleted`);
  const published = publishedKeys(set).length;
  if (published > 0) {
    const first = settings.rotationPeriod === null ? '' : 'turn rotation_period off and ';
    throw failedPrecondition(
      `key set ${quote(name)} still has published keys (${published}); ${first}revoke them with skip_replacement`,
    );
  }
  return { ...set, deletedAt: now, updatedAt: now, replacementDue: false };
}
