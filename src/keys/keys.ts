import { setTimeout as sleep } from 'node:timers/promises';
import { chooseKeySpec } from '../core/keys/algorithms.js';
import type { Author } from '../core/audit.js';
import { failedPrecondition, hasCode, invalid, messageOf, notFound, unavailable } from '../core/errors.js';
import { expiryWarning } from '../core/keys/certificate.js';
import { rsaBitsOf } from '../core/keys/jwk.js';
import {
  activate,
  algorithmWarning,
  checkActivation,
  passedOverWarning,
  requestRotation,
  revoke,
  takeoverWarning,
} from '../core/keys/lifecycle.js';
import { activeKey, keyIn, type Key, type KeyInSet, type KeySet } from '../core/keys/model.js';
import { newKeysWait, successor } from '../core/keys/timing.js';
import { quote } from '../core/text.js';
import type { Moment } from '../core/clock.js';
import { isUuid } from '../core/uuid.js';
import { makeKey, type MakerParts } from './key-maker.js';
import type { NeededKeys } from './needed-keys.js';
import type { Scheduler } from './scheduler.js';
import type { Suitability } from './suitability.js';

// This folder makes, adopts, rotates, revokes and destroys keys, when an admin asks or the scheduler finds it due. The
// rules are in `core/keys`. It carries them out on the token and, through the editor, in the store, and signs no JWT.

/** What a caller asked for in place of the set's settings. An empty algorithm is none. */
export interface KeyOverrides {
  algorithm?: string | undefined;
  rsaBits?: number | undefined;
}

export interface KeysParts extends MakerParts {
  readonly scheduler: Scheduler;
  readonly needed: NeededKeys;
  readonly suitability: Suitability;
}

const REPLACEMENT_MS = 3000;
/** Lets answers that were already on their way to a socket leave before Revoke's own. */
const DRAIN_MS = 50;

export function getKey({ store }: KeysParts, id: string): Promise<KeyInSet> {
  if (!isUuid(id))
    throw invalid(`id ${quote(id)} is not a UUID; to find a key by its kid, list with filter[kid]`);
  return store.read(async (reader) => {
    const found = await reader.key('id', id.toLowerCase());
    if (!found) throw notFound(`there is no key with the id ${id}; list the keys to see theirs`);
    return { key: found.key, set: await reader.keySet(found.setId) };
  });
}

export async function createKey(
  parts: KeysParts,
  setName: string,
  asked: KeyOverrides,
  author: Author,
): Promise<KeyInSet> {
  const set = await parts.mirror.latest(setName);
  const spec = chooseKeySpec(set.settings, asked.algorithm || undefined, asked.rsaBits);
  parts.suitability.checkAlgorithm(setName, spec.algorithm);
  return (await makeKey(parts, { setId: set.id, spec, author, wanted: () => true })) as KeyInSet;
}

export async function activateKey(
  parts: KeysParts,
  id: string,
  force: boolean,
  author: Author,
): Promise<void> {
  const { set, key } = await getKey(parts, id);
  if (key.state === 'active') return;
  // A final key is refused as such, before the token is asked for what may be destroyed.
  checkActivation(set, key, parts.mirror.moment, true);
  parts.suitability.checkForSet(set.name, key.algorithm);
  await parts.hsm.prove(key).catch((error: unknown) => {
    if (!hasCode(error, 'failed_precondition') || !parts.store.shared) throw error;
    // It may be late, even if another replica has already retired it.
    parts.needed.lookFor(key.id);
    throw unavailable(`${messageOf(error)}; this replica keeps looking, so try again or ask another`);
  });
  let warnings: (string | undefined)[] = [];
  await editKey(parts, { set, key }, author, (current, target, moment) => {
    warnings = [
      checkActivation(current, target, moment, force),
      passedOverWarning(current, target),
      algorithmWarning(current, target.algorithm),
      expiryWarning(target.certificate, moment.now),
    ];
    return activate(current, target, moment);
  });
  for (const warning of warnings) author.warn?.(warning);
}

export async function rotateKey(
  parts: KeysParts,
  setName: string,
  asked: KeyOverrides,
  author: Author,
): Promise<KeyInSet> {
  const { id: setId, settings } = await parts.mirror.latest(setName);
  const spec = chooseKeySpec(settings, asked.algorithm || undefined, asked.rsaBits);
  const fits = (key: Key): boolean =>
    (!asked.algorithm || key.algorithm === spec.algorithm) &&
    (asked.rsaBits === undefined || rsaBitsOf(key.publicKey) === spec.rsaBits);
  // Round again if somebody else's key is published while this one's is being made.
  for (;;) {
    const set = await parts.editor.editSet(setId, author, (current, moment) => {
      const key = successor(current, fits);
      if (key) parts.suitability.checkForSet(setName, key.algorithm);
      else parts.suitability.checkAlgorithm(setName, spec.algorithm);
      return key ? requestRotation(current, key.id, moment) : current;
    });
    const key = successor(set, fits);
    if (key) return { set, key };
    if (newKeysWait(set.settings)) {
      throw failedPrecondition(
        'the set has certificate_headers, and no pending key that fits has a certificate; ' +
          'create a key and give it one with SetCertificate, or set certificate_subject',
      );
    }
    const made = await makeKey(parts, {
      setId,
      spec,
      author,
      wanted: (current) => !successor(current, fits),
      finish: (next, { id }, moment) => requestRotation(next, id, moment),
    });
    if (made) return made;
  }
}

export async function revokeKey(
  parts: KeysParts,
  id: string,
  replace: boolean,
  author: Author,
): Promise<KeyInSet> {
  const { scheduler, hsm } = parts;
  const found = await getKey(parts, id);
  const { set, key } = await editKey(parts, found, author, (current, target, moment) =>
    revoke(current, target, moment, author.reason, replace),
  );
  const heir = activeKey(set)?.algorithm ?? (set.replacementDue ? set.settings.algorithm : undefined);
  if (heir) author.warn?.(algorithmWarning(found.set, heir));
  if (!replace) author.warn?.(takeoverWarning(set));
  const isStuck = set.replacementDue && newKeysWait(set.settings);
  if (isStuck)
    author.warn?.('the set has certificate_headers, so it cannot sign until a pending key has a certificate');
  const waiting = (): boolean => replace && !isStuck && scheduler.awaitsReplacement(set.id);
  const deadline = performance.now() + REPLACEMENT_MS;
  if (waiting()) void scheduler.tick();
  do await sleep(DRAIN_MS);
  while (waiting() && hsm.status.state === 'ready' && performance.now() < deadline);
  if (waiting())
    author.warn?.('the key is revoked, but its replacement is not made yet; Keyturn keeps trying');
  return { set, key };
}

/** The edit gets the key as it is now, even if it has become final and left the set. */
export async function editKey(
  { editor }: KeysParts,
  found: KeyInSet,
  author: Author,
  edit: (set: KeySet, key: Key, moment: Moment) => KeySet,
): Promise<KeyInSet> {
  const { id } = found.key;
  const set = await editor.editSet(found.set.id, author, async (current, moment, transaction) =>
    edit(current, keyIn(current, id) ?? ((await transaction.key('id', id))?.key as Key), moment),
  );
  return { set, key: keyIn(set, id) as Key };
}
