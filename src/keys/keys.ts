import { setTimeout as sleep } from 'node:timers/promises';
import { chooseKeySpec } from '../core/keys/algorithms.js';
import type { Author } from '../core/audit.js';
import { KeyturnError, failedPrecondition, invalid, unavailable } from '../core/errors.js';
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
import type { Hsm } from '../hsm/hsm.js';
import type { Store } from '../store/store.js';
import type { Editor } from '../state/editor.js';
import type { KeyMaker } from './key-maker.js';
import type { Mirror } from '../state/mirror.js';
import type { NeededKeys } from './needed-keys.js';
import type { Scheduler } from './scheduler.js';
import type { Suitability } from './suitability.js';

// This folder makes, adopts, rotates, revokes and destroys keys, when an admin asks or the scheduler finds it due. The
// rules are in `core/keys`. It carries them out on the token and, through the editor, in the store, and signs no JWT.

/** What a caller asked for in place of the set's settings. */
export interface KeyOverrides {
  algorithm?: string | undefined;
  rsaBits?: number | undefined;
}

export interface KeysParts {
  store: Store;
  mirror: Mirror;
  editor: Editor;
  maker: KeyMaker;
  scheduler: Scheduler;
  hsm: Hsm;
  needed: NeededKeys;
  suitability: Suitability;
}

/** Without a message it does nothing. */
export type Warn = (message: string | undefined) => void;

const REPLACEMENT_MS = 3000;
/** Lets answers that were already on their way to a socket leave before Revoke's own. */
const DRAIN_MS = 50;

/** What an admin can do with keys. */
export class Keys {
  constructor(private readonly parts: KeysParts) {}

  get(id: string): Promise<KeyInSet> {
    if (!isUuid(id))
      throw invalid(`id ${quote(id)} is not a UUID; to find a key by its kid, list with filter[kid]`);
    return this.parts.store.read(async (reader) => {
      const found = await reader.key('id', id.toLowerCase());
      if (!found)
        throw new KeyturnError('not_found', `there is no key with the id ${id}; list the keys to see theirs`);
      return { key: found.key, set: await reader.keySet(found.setId) };
    });
  }

  async create(setName: string, { algorithm, rsaBits }: KeyOverrides, author: Author): Promise<KeyInSet> {
    const set = await this.parts.mirror.latest(setName);
    const spec = chooseKeySpec(set.settings, algorithm, rsaBits);
    this.parts.suitability.checkAlgorithm(setName, spec.algorithm);
    return (await this.parts.maker.make({ setId: set.id, spec, author, wanted: () => true })) as KeyInSet;
  }

  async activate(id: string, force: boolean, author: Author, warn: Warn): Promise<void> {
    const { set, key } = await this.get(id);
    if (key.state === 'active') return;
    // A final key is refused as such, before the token is asked for what may be destroyed.
    checkActivation(set, key, this.parts.mirror.moment, true);
    this.parts.suitability.checkForSet(set.name, key.algorithm);
    await this.parts.hsm.prove(key).catch((error: unknown) => {
      const isMissing = error instanceof KeyturnError && error.code === 'failed_precondition';
      if (!isMissing || !this.parts.store.shared) throw error;
      // It may be late, even if another replica has already retired it.
      this.parts.needed.lookFor(key.id);
      throw unavailable(`${error.message}; this replica keeps looking, so try again or ask another`);
    });
    let warnings: (string | undefined)[] = [];
    await this.editKey({ set, key }, author, (current, target, moment) => {
      warnings = [
        checkActivation(current, target, moment, force),
        passedOverWarning(current, target),
        algorithmWarning(current, target.algorithm),
        expiryWarning(target.certificate, moment.now),
      ];
      return activate(current, target, moment);
    });
    for (const warning of warnings) warn(warning);
  }

  async rotate(setName: string, overrides: KeyOverrides, author: Author): Promise<KeyInSet> {
    const { id: setId, settings } = await this.parts.mirror.latest(setName);
    const spec = chooseKeySpec(settings, overrides.algorithm, overrides.rsaBits);
    const fits = (key: Key): boolean =>
      (overrides.algorithm === undefined || key.algorithm === spec.algorithm) &&
      (overrides.rsaBits === undefined || rsaBitsOf(key.publicKey) === spec.rsaBits);
    // Round again if somebody else's key is published while this one's is being made.
    for (;;) {
      const set = await this.parts.editor.editSet(setId, author, (current, moment) => {
        const key = successor(current, fits);
        if (key) this.parts.suitability.checkForSet(setName, key.algorithm);
        else this.parts.suitability.checkAlgorithm(setName, spec.algorithm);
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
      const made = await this.parts.maker.make({
        setId,
        spec,
        author,
        wanted: (current) => !successor(current, fits),
        finish: (next, { id }, moment) => requestRotation(next, id, moment),
      });
      if (made) return made;
    }
  }

  async revoke(id: string, replace: boolean, author: Author, warn: Warn): Promise<KeyInSet> {
    const { scheduler, hsm } = this.parts;
    const found = await this.get(id);
    const { set, key } = await this.editKey(found, author, (current, target, moment) =>
      revoke(current, target, moment, author.reason, replace),
    );
    const heir = activeKey(set)?.algorithm ?? (set.replacementDue ? set.settings.algorithm : undefined);
    if (heir) warn(algorithmWarning(found.set, heir));
    if (!replace) warn(takeoverWarning(set));
    const isStuck = set.replacementDue && newKeysWait(set.settings);
    if (isStuck)
      warn('the set has certificate_headers, so it cannot sign until a pending key has a certificate');
    const waiting = (): boolean => replace && !isStuck && scheduler.awaitsReplacement(set.id);
    const deadline = performance.now() + REPLACEMENT_MS;
    if (waiting()) void scheduler.tick();
    do await sleep(DRAIN_MS);
    while (waiting() && hsm.status.state === 'ready' && performance.now() < deadline);
    if (waiting()) warn('the key is revoked, but its replacement is not made yet; Keyturn keeps trying');
    return { set, key };
  }

  /** The edit gets the key as it is now, even if it has become final and left the set. */
  async editKey(
    found: KeyInSet,
    author: Author,
    edit: (set: KeySet, key: Key, moment: Moment) => KeySet,
  ): Promise<KeyInSet> {
    const { id } = found.key;
    const set = await this.parts.editor.editSet(found.set.id, author, async (current, moment, transaction) =>
      edit(current, keyIn(current, id) ?? ((await transaction.key('id', id))?.key as Key), moment),
    );
    return { set, key: keyIn(set, id) as Key };
  }
}
