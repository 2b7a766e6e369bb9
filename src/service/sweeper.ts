import { randomUUID } from 'node:crypto';
import type { Log } from '../core/log.js';
import { objectNameFor, type Hsm } from '../hsm/hsm.js';
import type { Intent } from '../store/schema.js';
import type { Store } from '../store/store.js';
import type { Transaction } from '../store/transaction.js';
import type { Keyring } from './keyring.js';
import { isRunning } from './pid.js';

/** What this process knows of one of its own key generations. */
export interface Generation {
  underWay: boolean;
  /** Whether a transaction has tried to publish the key. It may have been committed without an answer. */
  offered: boolean;
}

/** Removes what failed or crashed generations have left in the token, and never a key that may have been published. */
export class Sweeper {
  /** Whether a generation here has failed since the last sweep. */
  hasLeftovers = false;
  /** Names this run of the process in its intents. */
  readonly owner = randomUUID();
  private readonly generations = new Map<string, Generation>();
  private readonly swept = new Set<string>();
  /** Every key that this process has known. The database may forget one. */
  private readonly published = new Set<string>();

  constructor(
    private readonly store: Store,
    keyring: Keyring,
    private readonly hsm: Hsm,
    private readonly log: Log,
  ) {
    keyring.onChange(() => {
      for (const { ring } of keyring.views.values()) for (const { id } of ring.keys) this.published.add(id);
    });
  }

  /** Keeps a generation from being swept while it runs. */
  async during<T>(id: string, work: (generation: Generation) => Promise<T>): Promise<T> {
    const generation = { underWay: true, offered: false };
    this.generations.set(id, generation);
    try {
      return await work(generation);
    } finally {
      generation.underWay = false;
    }
  }

  /** Of a process on another machine, nothing can be known. */
  isOver({ owner, pid, abandonedAt }: Intent): boolean {
    if (owner === this.owner || abandonedAt !== null) return true;
    return !this.store.shared && (pid === process.pid || !isRunning(pid));
  }

  async sweep(): Promise<void> {
    this.hasLeftovers = false;
    const ended = [...this.generations].filter(([, { underWay }]) => !underWay);
    let failure: Error | undefined;
    for (const intent of await this.store.read((reader) => reader.intents())) {
      if (this.generations.get(intent.id)?.underWay) continue;
      // One object that the token will not part with must not keep the others there.
      await this.clear(intent).catch((error: unknown) => {
        failure ??= error as Error;
      });
    }
    if (failure) throw failure;
    for (const [id] of ended) this.generations.delete(id);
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
    const { id } = intent;
    const expired = intent.expiresAt <= this.store.clock.now();
    if (!expired && !this.published.has(id) && (this.swept.has(id) || !this.isOver(intent))) return;
    const outcome = await this.store.write((transaction) => this.settle(id, transaction));
    if (outcome === 'spared') {
      this.log.error('key.orphaned', {
        object_id: objectNameFor(id).objectId,
        message: 'the database may have lost a key that was published; if the token has it, adopt it',
      });
    }
    if (outcome !== 'abandoned') return;
    await this.hsm.destroy(objectNameFor(id));
    if (intent.abandonedAt === null)
      this.log.info('key.abandoned', { object_id: objectNameFor(id).objectId });
    // A device may finish a generation after its caller has gone, so the intent is swept again when it expires.
    this.swept.add(id);
    if (!expired) return;
    await this.store.write((transaction) => transaction.removeIntent(id));
    this.swept.delete(id);
  }
}
