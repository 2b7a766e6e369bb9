import type { KeySpec } from '../core/keys/algorithms.js';
import type { Author } from '../core/audit.js';
import { unavailable } from '../core/errors.js';
import { thumbprint } from '../core/keys/jwk.js';
import { addPending, checkRoom } from '../core/keys/lifecycle.js';
import { keyIn, type Key, type KeyInSet, type KeyPair, type KeySet } from '../core/keys/model.js';
import type { Settings } from '../core/keys/settings.js';
import type { Moment } from '../core/clock.js';
import { objectNameFor, type Hsm } from '../hsm/hsm.js';
import { firstCertificate } from './x509.js';
import type { Intents, TokenParts } from './intents.js';

export interface MakerParts extends TokenParts {
  readonly intents: Intents;
}

interface KeyOrder {
  setId: string;
  spec: KeySpec;
  author: Author;
  /** Asked before the key is generated, and again before it is published. It may throw. */
  wanted(set: KeySet): boolean;
  /**
   * Only the scheduler's orders have  They leave the work to another process that has just begun it, unless they
   * replace a revoked key: then they go before every other order.
   */
  replaces?: () => boolean;
  /** Runs in the transaction that publishes the key. */
  finish?(set: KeySet, key: Key, moment: Moment): KeySet;
}

/** Returns the set's settings, if the key is to be made. */
function begin(
  { editor, hsm, intents }: MakerParts,
  id: string,
  order: KeyOrder,
): Promise<Settings | undefined> {
  return editor.commit(order.author, async (transaction) => {
    const set = await transaction.keySet(order.setId);
    if (!order.wanted(set)) return undefined;
    checkRoom(set);
    const { state, problem = '' } = hsm.status;
    if (state === 'unavailable' || state === 'pin_rejected') throw unavailable(problem);
    const yields = order.replaces && !set.replacementDue;
    if (yields && (await intents.hasRival(transaction, order.setId))) return undefined;
    await intents.record(transaction, id, order.setId);
    return set.settings;
  });
}

async function generate(hsm: Hsm, id: string, spec: KeySpec, settings: Settings): Promise<KeyPair> {
  const { publicKey, ...name } = await hsm.generate(spec, objectNameFor(id));
  const kid = await thumbprint(publicKey);
  const pair = { id, kid, thumbprint: kid, algorithm: spec.algorithm, publicKey, ...name, adopted: false };
  await hsm.proveFirst(pair);
  return { ...pair, verifyOnly: false, certificate: await firstCertificate(hsm, pair, settings) };
}

async function publish(
  { editor, intents }: MakerParts,
  pair: KeyPair,
  order: KeyOrder,
): Promise<KeyInSet | undefined> {
  const set = await editor.editSet(order.setId, order.author, async (current, moment, transaction) => {
    if (!order.wanted(current)) return current;
    await intents.fulfil(transaction, pair.id);
    const next = addPending(current, pair, moment);
    return order.finish?.(next, keyIn(next, pair.id) as Key, moment) ?? next;
  });
  const key = keyIn(set, pair.id);
  return key && { set, key };
}

/** Generates a key under an intent. Undefined if it turned out not to be wanted. */
export function makeKey(parts: MakerParts, order: KeyOrder): Promise<KeyInSet | undefined> {
  return parts.intents.during(async (id) => {
    const settings = await begin(parts, id, order);
    return settings && publish(parts, await generate(parts.hsm, id, order.spec, settings), order);
  }, order.replaces);
}
