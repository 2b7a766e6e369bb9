import { EventEmitter } from 'node:events';
import type { Client } from '../core/callers/clients.js';
import type { Clock, Moment } from '../core/clock.js';
import { notFound } from '../core/errors.js';
import type { Log } from '../core/log.js';
import { publishedKeys, type KeySet } from '../core/keys/model.js';
import { quote } from '../core/text.js';
import type { Changes, Shared } from '../store/reader.js';
import type { Store } from '../store/store.js';
import type { Transaction } from '../store/transaction.js';
import { Freshness } from './freshness.js';
import { SetView } from './set-view.js';
import { logWarnings } from './set-warnings.js';

// This folder holds the store's key sets and clients in memory, so that signing and the JWKS need no query. Calls read
// the mirror, and make changes through the editor. It may use `core` and `store`, and knows nothing of the token.

interface Events {
  /** The sets that have changed, and the last view of any that the database has lost. */
  sets: [SetView[]];
  /** Every client. One that has not changed is the same object as before. */
  clients: [Client[]];
  revision: [];
}

/** The store as of one revision. A change is committed first and shows here second. */
export class Mirror extends EventEmitter<Events> {
  readonly clock: Clock;
  readonly freshness: Freshness;
  revision = -1;
  shared: Shared = { longestStaleness: 0, revocationRevision: 0, upgradeFinished: true, heartbeatGaps: [] };
  /** A replica that begins to serve lowers the longest bound to its own. One that needs more raises it again. */
  mayLowerStaleness = false;
  /** By id. A deleted set stays, for its keys that are still to be destroyed. */
  readonly views = new Map<string, SetView>();
  private readonly byName = new Map<string, SetView>();
  private lastReading: Promise<unknown> = Promise.resolve();
  private nextReading: Promise<void> | undefined;

  constructor(
    private readonly store: Store,
    maxStaleness: number,
    private readonly log: Log,
  ) {
    super();
    this.clock = store.clock;
    this.freshness = new Freshness(store.shared ? maxStaleness : 0, log);
  }

  /** How far behind, in milliseconds, any replica that still signs may be. */
  get staleness(): number {
    return Math.max(this.freshness.bound, this.shared.longestStaleness);
  }

  get moment(): Moment {
    return { now: this.clock.now(), staleness: this.staleness };
  }

  /** For an edit, since another replica may have declared a longer bound a moment ago. */
  momentOf({ now, shared }: Transaction): Moment {
    return { now, staleness: Math.max(this.freshness.bound, shared.longestStaleness) };
  }

  /** Why the mirror must not be signed by, if it must not. */
  get problem(): string | undefined {
    return this.freshness.problem ?? this.store.lost;
  }

  find(name: string): SetView | undefined {
    return this.byName.get(name);
  }

  get(name: string): SetView {
    const view = this.byName.get(name);
    if (view) return view;
    throw notFound(`there is no key set ${quote(name)}; list the key sets to see their names`);
  }

  /** As `get`, and notes that the set's keys are being handed to a verifier. */
  noteServed(name: string): SetView {
    const view = this.get(name);
    view.servedAt = this.clock.now();
    return view;
  }

  /** The set with every change committed so far, by any process. */
  async latest(name: string): Promise<KeySet> {
    await this.catchUp();
    return this.get(name).set;
  }

  liveViews(): SetView[] {
    return [...this.byName.values()];
  }

  /** Reads what other processes have written. Calls that come during a reading share the next one. */
  catchUp(): Promise<void> {
    if (this.nextReading) return this.nextReading;
    this.nextReading = this.lastReading.then(() => {
      this.nextReading = undefined;
      return this.freshness.confirm((inFull) => this.read(inFull));
    });
    this.lastReading = this.nextReading.catch(() => undefined);
    return this.nextReading;
  }

  /** Shows the clients as they are under the writers' lock. The transaction must not have changed one yet. */
  async catchUpOnClients(transaction: Transaction): Promise<void> {
    if (transaction.atStart.clientsRevision > this.revision)
      this.emit('clients', await transaction.clients());
  }

  /** Once this resolves the change shows here, even if the store is never heard from again. */
  async commit<T>(work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const { result, since, changes } = await this.store.write(async (transaction) => {
      const result = await work(transaction);
      const since = this.revision;
      return { result, since, changes: await transaction.changesSince(since) };
    });
    this.apply(since, changes);
    return result;
  }

  private async read(inFull: boolean): Promise<boolean> {
    const since = this.revision;
    const changes = await this.store.poll(inFull ? -1 : since);
    const isReplaced = this.apply(since, changes) && changes.complete;
    await this.declareStaleness();
    return isReplaced;
  }

  private async declareStaleness(): Promise<void> {
    const { bound } = this.freshness;
    const [mayLower, declared] = [this.mayLowerStaleness, this.shared.longestStaleness];
    if (declared < bound || (mayLower && declared > bound)) {
      await this.commit((transaction) =>
        transaction.declareStaleness(mayLower ? bound : this.momentOf(transaction).staleness),
      );
    }
    if (mayLower) this.mayLowerStaleness = false;
  }

  /** False if the reading has nothing new, or a commit has overtaken it. */
  private apply(since: number, changes: Changes): boolean {
    const { revision, complete, sets, clients, shared = this.shared } = changes;
    if (revision <= this.revision && !(complete && since === this.revision)) return false;
    if (revision < this.revision) this.log.error('database.rewound', { from: this.revision, to: revision });
    const lost = complete ? this.dropAllBut(sets) : [];
    const changed = [...lost, ...sets.flatMap((set) => this.put(set) ?? [])];
    if (clients) this.emit('clients', clients);
    if (this.revision >= 0 && shared.longestStaleness > this.staleness) {
      const message = `another replica has a --max-staleness of ${shared.longestStaleness / 1000}s, which rotations now allow for`;
      this.log.warn('replicas.disagree', { message });
    }
    this.shared = shared;
    this.revision = revision;
    if (changed.length > 0) this.emit('sets', changed);
    this.emit('revision');
    return true;
  }

  /** There are others if the database has lost commits. */
  private dropAllBut(sets: KeySet[]): SetView[] {
    const kept = new Set(sets.map(({ id }) => id));
    const lost = [...this.views.values()].filter(({ set }) => !kept.has(set.id));
    for (const { set } of lost) {
      this.views.delete(set.id);
      if (this.find(set.name)?.set.id === set.id) this.byName.delete(set.name);
    }
    return lost;
  }

  /** Undefined if the set is as it was. Then it keeps its view, and all that has been worked out from that. */
  private put(set: KeySet): SetView | undefined {
    const old = this.views.get(set.id);
    if (old && JSON.stringify(old.set) === JSON.stringify(set)) return undefined;
    // An earlier run may have served these keys until now.
    const servedBefore = this.revision < 0 && publishedKeys(set).length > 0 ? this.clock.now() : 0;
    const view = new SetView(set, old?.servedAt ?? servedBefore);
    this.views.set(set.id, view);
    if (set.deletedAt === null) this.byName.set(set.name, view);
    else if (this.find(set.name) === old) this.byName.delete(set.name);
    logWarnings(this.log, old, view);
    return view;
  }
}
