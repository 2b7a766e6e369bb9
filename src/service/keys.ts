import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { chooseKeySpec, type AlgorithmName } from '../core/algorithms.js';
import type { Author } from '../core/audit.js';
import { KeyturnError, conflict, invalid, unavailable } from '../core/errors.js';
import { algorithmFor, checkStrength, rsaBitsOf, thumbprint } from '../core/jwk.js';
import {
  activate,
  algorithmWarning,
  checkActivation,
  passedOverWarning,
  publish,
  publishRetired,
  requestRotation,
  revoke,
  takeoverWarning,
} from '../core/lifecycle.js';
import { activeKey, pendingKeys, type Key, type Ring } from '../core/ring.js';
import { checkIdentifier, checkName, quote } from '../core/text.js';
import type { Moment } from '../core/timing.js';
import { isUuid } from '../core/uuid.js';
import { objectNameFor, type Hsm } from '../hsm/hsm.js';
import type { Store } from '../store/store.js';
import type { Editor } from './editor.js';
import { keyIn, type KeyInRing, type KeyMaker } from './key-maker.js';
import type { Keyring } from './keyring.js';
import type { Scheduler } from './scheduler.js';

/** What a caller asked for in place of the set's settings. */
export interface Wishes {
  algorithm?: string | undefined;
  rsaBits?: number | undefined;
}

export interface Adoption {
  label: string;
  objectId: string;
  kid: string;
  algorithm: string | undefined;
  retired: boolean;
}

export interface KeysParts {
  store: Store;
  keyring: Keyring;
  editor: Editor;
  maker: KeyMaker;
  scheduler: Scheduler;
  hsm: Hsm;
  /** Has the token searched for the key, for as long as it is published. */
  lookFor: (id: string) => void;
  /** Throws if the set cannot have a key of that algorithm. */
  checkUsable: (setName: string, algorithm: AlgorithmName) => void;
}

type Warn = (message: string) => void;

const REPLACEMENT_MS = 3000;
/** Lets answers that were already on their way to a socket leave before Revoke's own. */
const DRAIN_MS = 50;

/** What an admin can do with keys. */
export class Keys {
  constructor(private readonly parts: KeysParts) {}

  get(id: string): Promise<KeyInRing> {
    if (!isUuid(id))
      throw invalid(`id ${quote(id)} is not a UUID; to find a key by its kid, list with filter[kid]`);
    return this.parts.store.read(async (reader) => {
      const found = await reader.key('id', id.toLowerCase());
      if (!found)
        throw new KeyturnError('not_found', `there is no key with the id ${id}; list the keys to see theirs`);
      return { key: found.key, ring: await reader.ring(found.setId) };
    });
  }

  /** Whether any key, in any state, has this RFC 7638 thumbprint. */
  async isKnown(print: string): Promise<boolean> {
    return (await this.parts.store.read((reader) => reader.key('thumbprint', print))) !== undefined;
  }

  async create(setName: string, { algorithm, rsaBits }: Wishes, author: Author): Promise<KeyInRing> {
    const { set } = await this.parts.keyring.latest(setName);
    const spec = chooseKeySpec(set.settings, algorithm, rsaBits);
    this.parts.checkUsable(setName, spec.algorithm);
    return (await this.parts.maker.make({ setId: set.id, spec, author, wanted: () => true })) as KeyInRing;
  }

  async activate(id: string, force: boolean, author: Author, warn: Warn): Promise<void> {
    const { ring, key } = await this.get(id);
    if (key.state === 'active') return;
    // A final key is refused as such, before the token is asked for what may be destroyed.
    checkActivation(ring, key, this.parts.keyring.moment, true);
    this.parts.checkUsable(ring.set.name, key.algorithm);
    await this.parts.hsm.prove(key).catch((error: unknown) => {
      const isMissing = error instanceof KeyturnError && error.code === 'failed_precondition';
      if (!isMissing || !this.parts.store.shared) throw error;
      // It may be late, even if another replica has already retired it.
      this.parts.lookFor(key.id);
      throw unavailable(`${error.message}; this replica keeps looking, so try again or ask another`);
    });
    let warnings: (string | undefined)[] = [];
    await this.editKey(ring, key, author, (current, target, moment) => {
      warnings = [
        checkActivation(current, target, moment, force),
        passedOverWarning(current, target),
        algorithmWarning(current, target.algorithm),
      ];
      return activate(current, target, moment);
    });
    for (const warning of warnings) if (warning) warn(warning);
  }

  async rotate(setName: string, wishes: Wishes, author: Author): Promise<KeyInRing> {
    const { set } = await this.parts.keyring.latest(setName);
    const spec = chooseKeySpec(set.settings, wishes.algorithm, wishes.rsaBits);
    const fits = (key: Key): boolean =>
      (wishes.algorithm === undefined || key.algorithm === spec.algorithm) &&
      (wishes.rsaBits === undefined || rsaBitsOf(key.publicKey) === spec.rsaBits);
    const choose = (ring: Ring): Key | undefined => {
      const fitting = pendingKeys(ring).filter(fits);
      return fitting.find((key) => key.requestedAt !== null) ?? fitting[0];
    };
    // Round again if somebody else's key is published while this one's is being made.
    for (;;) {
      const ring = await this.parts.editor.editRing(set.id, author, (current, moment) => {
        const key = choose(current);
        this.parts.checkUsable(setName, (key ?? spec).algorithm);
        return key ? requestRotation(current, key.id, moment) : current;
      });
      const key = choose(ring);
      if (key) return { ring, key };
      const made = await this.parts.maker.make({
        setId: set.id,
        spec,
        author,
        wanted: (current) => !choose(current),
        finish: (next, { id }, moment) => requestRotation(next, id, moment),
      });
      if (made) return made;
    }
  }

  async revoke(id: string, replace: boolean, author: Author, warn: Warn): Promise<KeyInRing> {
    const { keyring, scheduler, hsm } = this.parts;
    const found = await this.get(id);
    const ring = await this.editKey(found.ring, found.key, author, (current, target, moment) =>
      revoke(current, target, moment, author.reason, replace),
    );
    const heir =
      activeKey(ring)?.algorithm ?? (ring.set.replacementDue ? ring.set.settings.algorithm : undefined);
    const changed = heir && algorithmWarning(found.ring, heir);
    if (changed) warn(changed);
    const takeover = !replace && takeoverWarning(ring);
    if (takeover) warn(takeover);
    const waiting = (): boolean =>
      replace && keyring.views.get(ring.set.id)?.ring.set.replacementDue === true;
    const deadline = performance.now() + REPLACEMENT_MS;
    if (waiting()) void scheduler.tick();
    do await sleep(DRAIN_MS);
    while (waiting() && hsm.status.state === 'ready' && performance.now() < deadline);
    if (waiting()) warn('the key is revoked, but its replacement is not made yet; Keyturn keeps trying');
    return { ring, key: keyIn(ring, found.key.id) as Key };
  }

  async adopt(setName: string, adoption: Adoption, author: Author, warn: Warn): Promise<KeyInRing> {
    const { hsm, editor } = this.parts;
    const { label, objectId } = adoption;
    if (!label && !objectId) throw invalid('give the label or the object_id of the key pair in the token');
    if (label) checkName('label', label, 1024);
    if (!/^([0-9a-f]{2}){0,512}$/i.test(objectId))
      throw invalid(`object_id ${quote(objectId)} is not bytes in hex; write two digits a byte, as in 0a2f`);
    if (adoption.kid) checkIdentifier('kid', adoption.kid, 256);
    const { set } = await this.parts.keyring.latest(setName);

    const { publicKey, sensitive, extractable, ...name } = await hsm.inspect({
      objectLabel: label,
      objectId,
    });
    checkStrength(publicKey);
    if (sensitive === false && extractable !== false) {
      throw conflict(
        'the private key is not sensitive, so anyone with the PIN can read it; set CKA_SENSITIVE on it',
      );
    }
    const algorithm = algorithmFor(publicKey, set.settings.algorithm, adoption.algorithm);
    this.parts.checkUsable(setName, algorithm);
    const print = await thumbprint(publicKey);
    const id = randomUUID();
    const pair = {
      id,
      kid: adoption.kid || print,
      thumbprint: print,
      algorithm,
      publicKey,
      ...name,
      adopted: true,
    };
    await hsm.prove(pair);

    const ring = await editor.editRing(set.id, author, async (current, moment, transaction) => {
      for (const by of ['thumbprint', 'kid'] as const) {
        const known = (await transaction.key(by, pair[by]))?.key;
        const what =
          by === 'kid' ? `kid ${quote(pair.kid)} already names` : 'this key pair is already known as';
        if (known)
          throw new KeyturnError('already_exists', `${what} key ${known.id}, which is ${known.state}`);
      }
      for (const intent of await transaction.intents()) {
        if (objectNameFor(intent.id).objectId !== name.objectId) continue;
        if (!(await transaction.mayHaveLostEndOf(intent)))
          throw conflict('this key pair is from a Create that has not ended, and Keyturn may remove it');
        await transaction.removeIntent(intent.id);
      }
      return (adoption.retired ? publishRetired : publish)(current, pair, moment);
    });
    if (extractable && !adoption.retired)
      warn('the private key is extractable, so copies may exist; rotate to a generated key soon');
    return { ring, key: keyIn(ring, id) as Key };
  }

  /** The edit gets the key as it is now, even if it has become final and left the ring. */
  private editKey(
    { set }: Ring,
    { id }: Key,
    author: Author,
    edit: (ring: Ring, key: Key, moment: Moment) => Ring,
  ): Promise<Ring> {
    return this.parts.editor.editRing(set.id, author, async (ring, moment, transaction) =>
      edit(ring, keyIn(ring, id) ?? ((await transaction.key('id', id))?.key as Key), moment),
    );
  }
}
