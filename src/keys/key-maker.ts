import type { KeySpec } from '../core/keys/algorithms.js';
import type { Author } from '../core/audit.js';
import { unavailable } from '../core/errors.js';
import { thumbprint } from '../core/keys/jwk.js';
import { addPending, checkRoom } from '../core/keys/lifecycle.js';
import { keyIn, type Key, type KeyInSet, type KeyPair, type KeySet } from '../core/keys/model.js';
import type { Settings } from '../core/keys/settings.js';
import type { Moment } from '../core/clock.js';
import { Semaphore } from '../core/semaphore.js';
import { objectNameFor, type Hsm } from '../hsm/hsm.js';
import type { Editor } from '../state/editor.js';
import { firstCertificate } from './first-certificate.js';
import type { Intents } from './intents.js';

export interface KeyOrder {
  setId: string;
  spec: KeySpec;
  author: Author;
  /** Asked before the key is generated, and again before it is published. It may throw. */
  wanted(set: KeySet): boolean;
  /**
   * Only the scheduler's orders have this. They leave the work to another process that has just begun it, unless they
   * replace a revoked key: then they go before every other order.
   */
  replaces?: () => boolean;
  /** Runs in the transaction that publishes the key. */
  finish?(set: KeySet, key: Key, moment: Moment): KeySet;
}

/** Generates keys, each under an intent. */
export class KeyMaker {
  /** One at a time, as in the token, so that each order sees the key of the one before. */
  private readonly oneAtATime = new Semaphore(1);

  constructor(
    private readonly editor: Editor,
    private readonly hsm: Hsm,
    private readonly intents: Intents,
  ) {}

  /** Undefined if the key turned out not to be wanted. */
  make(order: KeyOrder): Promise<KeyInSet | undefined> {
    const make = async (id: string): Promise<KeyInSet | undefined> => {
      const settings = await this.begin(id, order);
      return settings && this.publish(await this.generate(id, order.spec, settings), order);
    };
    return this.oneAtATime.run(() => this.intents.during(make), order.replaces);
  }

  /** Returns the set's settings, if the key is to be made. */
  private begin(id: string, order: KeyOrder): Promise<Settings | undefined> {
    return this.editor.commit(order.author, async (transaction) => {
      const set = await transaction.keySet(order.setId);
      if (!order.wanted(set)) return undefined;
      checkRoom(set);
      const { state, problem = '' } = this.hsm.status;
      if (state === 'unavailable' || state === 'pin_rejected') throw unavailable(problem);
      const yields = order.replaces && !set.replacementDue;
      if (yields && (await this.intents.hasRival(transaction, order.setId))) return undefined;
      await this.intents.record(transaction, id, order.setId);
      return set.settings;
    });
  }

  private async generate(id: string, spec: KeySpec, settings: Settings): Promise<KeyPair> {
    const { publicKey, ...name } = await this.hsm.generate(spec, objectNameFor(id));
    const kid = await thumbprint(publicKey);
    const pair = { id, kid, thumbprint: kid, algorithm: spec.algorithm, publicKey, ...name, adopted: false };
    await this.hsm.proveFirst(pair);
    return { ...pair, verifyOnly: false, certificate: await firstCertificate(this.hsm, pair, settings) };
  }

  private async publish(pair: KeyPair, order: KeyOrder): Promise<KeyInSet | undefined> {
    const set = await this.editor.editSet(order.setId, order.author, async (current, moment, transaction) => {
      if (!order.wanted(current)) return current;
      await this.intents.fulfil(transaction, pair.id);
      const next = addPending(current, pair, moment);
      return order.finish?.(next, keyIn(next, pair.id) as Key, moment) ?? next;
    });
    const key = keyIn(set, pair.id);
    return key && { set, key };
  }
}
