import { randomUUID } from 'node:crypto';
import type { KeySpec } from '../core/algorithms.js';
import type { Author } from '../core/audit.js';
import { unavailable } from '../core/errors.js';
import { thumbprint } from '../core/jwk.js';
import { checkRoom, publish } from '../core/lifecycle.js';
import type { Key, KeyPair, Ring } from '../core/ring.js';
import type { Moment } from '../core/timing.js';
import { objectNameFor, type Hsm } from '../hsm/hsm.js';
import type { Intent } from '../store/schema.js';
import type { Store } from '../store/store.js';
import type { Editor } from './editor.js';
import type { Generation, Sweeper } from './sweeper.js';

export interface Order {
  setId: string;
  spec: KeySpec;
  author: Author;
  /** Asked before the key is generated, and again before it is published. It may throw. */
  wanted(ring: Ring): boolean;
  /** Whether to leave the work to another process that has just begun it. */
  yields?: boolean;
  /** Runs in the transaction that publishes the key. */
  finish?(ring: Ring, key: Key, moment: Moment): Ring;
}

export interface KeyInRing {
  ring: Ring;
  key: Key;
}

const YIELD_MS = 10_000;

export function keyIn(ring: Ring, id: string): Key | undefined {
  return ring.keys.find((key) => key.id === id);
}

/**
 * Generates keys so that a crash at any point leaves a whole key or nothing. The store decides, in one transaction,
 * whether an intent ends in a key or is abandoned, and only an abandoned one has its objects destroyed.
 */
export class KeyMaker {
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly store: Store,
    private readonly editor: Editor,
    private readonly hsm: Hsm,
    private readonly sweeper: Sweeper,
  ) {}

  /** Undefined if the key turned out not to be wanted. */
  make(order: Order): Promise<KeyInRing | undefined> {
    // One at a time, as in the token, so that each order sees the key of the one before.
    const made = this.queue.then(() => this.makeNow(order));
    this.queue = made.catch(() => undefined);
    return made;
  }

  private makeNow(order: Order): Promise<KeyInRing | undefined> {
    const id = randomUUID();
    return this.sweeper.during(id, async (generation) => {
      if (!(await this.recordIntent(id, order))) return undefined;
      let made: KeyInRing | undefined;
      try {
        return (made = await this.publish(await this.generate(id, order.spec), order, generation));
      } finally {
        this.sweeper.hasLeftovers ||= !made;
      }
    });
  }

  private recordIntent(id: string, order: Order): Promise<boolean> {
    return this.store.write(async (transaction) => {
      const { now } = transaction;
      const ring = await transaction.ring(order.setId);
      if (!order.wanted(ring)) return false;
      checkRoom(ring);
      const { state, problem = '' } = this.hsm.status;
      if (state === 'unavailable' || state === 'pin_rejected') throw unavailable(problem);
      const isRival = (intent: Intent): boolean =>
        intent.keySetId === order.setId &&
        Math.abs(now - intent.createdAt) < YIELD_MS &&
        !this.sweeper.isOver(intent);
      if (order.yields && (await transaction.intents()).some(isRival)) return false;

      // Well past the time-outs of a generation and its check.
      const expiresAt = now + 30 * this.hsm.options.timeout + 30_000;
      const intent = {
        id,
        keySetId: order.setId,
        owner: this.sweeper.owner,
        pid: process.pid,
        abandonedAt: null,
      };
      await transaction.addIntent({ ...intent, createdAt: now, expiresAt });
      return true;
    });
  }

  private async generate(id: string, spec: KeySpec): Promise<KeyPair> {
    const name = objectNameFor(id);
    const publicKey = await this.hsm.generate(spec, name);
    const kid = await thumbprint(publicKey);
    const pair = { id, kid, thumbprint: kid, algorithm: spec.algorithm, publicKey, ...name, adopted: false };
    await this.hsm.prove(pair);
    return pair;
  }

  private async publish(pair: KeyPair, order: Order, generation: Generation): Promise<KeyInRing | undefined> {
    const ring = await this.editor.editRing(
      order.setId,
      order.author,
      async (current, moment, transaction) => {
        if (!order.wanted(current)) return current;
        if (!(await transaction.fulfilIntent(pair.id)))
          throw unavailable('the key took too long to make; try again');
        generation.offered = true;
        const next = publish(current, pair, moment);
        return order.finish?.(next, keyIn(next, pair.id) as Key, moment) ?? next;
      },
    );
    const key = keyIn(ring, pair.id);
    return key && { ring, key };
  }
}
