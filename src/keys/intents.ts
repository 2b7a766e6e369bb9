import { randomUUID } from 'node:crypto';
import { failedPrecondition, unavailable } from '../core/errors.js';
import { Semaphore } from '../core/semaphore.js';
import { answersTo } from '../hsm/generated-names.js';
import { objectNameFor, type Hsm } from '../hsm/hsm.js';
import type { ObjectName } from '../hsm/protocol.js';
import type { StateParts } from '../state/parts.js';
import type { Intent } from '../store/schema.js';
import type { Transaction } from '../store/transaction.js';
import { isRunning } from '../operations/pid.js';

export interface TokenParts extends StateParts {
  readonly hsm: Hsm;
}

/** What this process knows of one of its own key generations. */
interface Generation {
  underWay: boolean;
  recorded: boolean;
  /** Whether a transaction has tried to publish the key. It may have been committed without an answer. */
  offered: boolean;
}

/** For this long, another process's generation is waited for rather than repeated. */
const RIVAL_MS = 10_000;

/** Refuses to let a key pair be adopted while a sweep may remove it, and else keeps sweeps away from it for good. */
export async function claimForAdoption(transaction: Transaction, name: ObjectName): Promise<void> {
  for (const intent of await transaction.intents()) {
    const asked = objectNameFor(intent.id);
    if (asked.objectId !== name.objectId && !answersTo(asked, name)) continue;
    if (!(await transaction.mayHaveLostEndOf(intent)))
      throw failedPrecondition(
        'this key pair is from a Create that has not ended, and Keyturn may remove it',
      );
    await transaction.removeIntent(intent.id);
  }
}

/**
 * An intent is recorded before a key is generated, so that a crash at any point leaves a whole key or nothing. One
 * transaction decides whether it ends in a key or is abandoned. A sweep destroys the objects of the abandoned ones,
 * and never a key that may have been published.
 */
export class Intents {
  /** Whether a generation here has failed since the last sweep. */
  hasLeftovers = false;
  /** Names this run of the process in its intents. */
  private readonly owner = randomUUID();
  private readonly generations = new Map<string, Generation>();
  /** As in the token, so that each generation sees the key of the one before. */
  private readonly oneAtATime = new Semaphore(1);
  private readonly swept = new Set<string>();
  /** Every key that this process has known. The database may forget one. */
  private readonly published = new Set<string>();

  constructor(private readonly parts: TokenParts) {
    parts.mirror.on('sets', (changed) => {
      for (const { set } of changed) for (const { id } of set.keys) this.published.add(id);
    });
  }

  /** Gives a generation its turn and its id, and keeps it from being swept while it runs. */
  during<T>(work: (id: string) => Promise<T | undefined>, isUrgent?: () => boolean): Promise<T | undefined> {
    return this.oneAtATime.run(async () => {
      const id = randomUUID();
      const generation = { underWay: true, recorded: false, offered: false };
      this.generations.set(id, generation);
      let made: T | undefined;
      try {
        return (made = await work(id));
      } finally {
        generation.underWay = false;
        this.hasLeftovers ||= generation.recorded && !made;
      }
    }, isUrgent);
  }

  /** Whether another process has just begun to make a key for the set. */
  async hasRival(transaction: Transaction, keySetId: string): Promise<boolean> {
    return (await transaction.intents()).some(
      (intent) =>
        intent.keySetId === keySetId &&
        Math.abs(transaction.now - intent.createdAt) < RIVAL_MS &&
        !this.isOver(intent),
    );
  }

  async record(transaction: Transaction, id: string, keySetId: string): Promise<void> {
    const { now } = transaction;
    // Well past the time-outs of a generation and its check.
    const expiresAt = now + 30 * this.parts.hsm.options.timeout + 30_000;
    const by = { owner: this.owner, pid: process.pid };
    await transaction.addIntent({ id, keySetId, ...by, createdAt: now, expiresAt, abandonedAt: null });
    (this.generations.get(id) as Generation).recorded = true;
  }

  /** Ends an intent in a key, which the same transaction must publish. */
  async fulfil(transaction: Transaction, id: string): Promise<void> {
    if (!(await transaction.fulfilIntent(id))) throw unavailable('the key took too long to make; try again');
    (this.generations.get(id) as Generation).offered = true;
  }

  async sweep(): Promise<void> {
    this.hasLeftovers = false;
    const ended = [...this.generations].filter(([, { underWay }]) => !underWay);
    let failure: Error | undefined;
    for (const intent of await this.parts.store.read((reader) => reader.intents())) {
      if (this.generations.get(intent.id)?.underWay) continue;
      // One object that the token will not part with must not keep the others there.
      await this.clear(intent).catch((error: unknown) => {
        failure ??= error as Error;
      });
    }
    if (failure) throw failure;
    for (const [id] of ended) this.generations.delete(id);
  }

  /** Of a process on another machine, nothing can be known. */
  private isOver({ owner, pid, abandonedAt }: Intent): boolean {
    if (owner === this.owner || abandonedAt !== null) return true;
    return !this.parts.store.shared && (pid === process.pid || !isRunning(pid));
  }

  /** Decides in one transaction, since other replicas sweep too. Undefined if the intent has ended meanwhile. */
  private async settle(id: string, transaction: Transaction): Promise<'abandoned' | 'spared' | undefined> {
    const intent = (await transaction.intents()).find((candidate) => candidate.id === id);
    if (!intent) return undefined;
    const failedHere = this.generations.get(id)?.offered === false;
    if (this.published.has(id) || (!failedHere && (await transaction.mayHaveLostEndOf(intent)))) {
      await transaction.removeIntent(id);
      return 'spared';
    }
    return (await transaction.abandonIntent(id)) ? 'abandoned' : undefined;
  }

  private async clear(intent: Intent): Promise<void> {
    const { store, hsm, log } = this.parts;
    const { id } = intent;
    const name = objectNameFor(id);
    const expired = intent.expiresAt <= store.clock.now();
    if (!expired && !this.published.has(id) && (this.swept.has(id) || !this.isOver(intent))) return;
    const outcome = await store.write((transaction) => this.settle(id, transaction));
    if (outcome === 'spared') {
      log.error('key.orphaned', {
        object_id: name.objectId,
        message: 'the database may have lost a key that was published; if the token has it, adopt it',
      });
    }
    if (outcome !== 'abandoned') return;
    await hsm.discard(name);
    if (intent.abandonedAt === null) log.info('key.abandoned', { object_id: name.objectId });
    // A device may finish a generation after its caller has gone, so the intent is swept again when it expires.
    this.swept.add(id);
    if (!expired) return;
    await store.write((transaction) => transaction.removeIntent(id));
    this.swept.delete(id);
  }
}
