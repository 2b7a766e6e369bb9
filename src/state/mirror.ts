import type { Client } from '../core/callers/clients.js';
import type { Clock, Moment } from '../core/clock.js';
import { KeyturnError, messageOf } from '../core/errors.js';
import { LARGE_JWKS_BYTES } from '../core/limits.js';
import type { Log } from '../core/log.js';
import { newTypeWarning } from '../core/keys/lifecycle.js';
import { publishedKeys, type KeySet } from '../core/keys/model.js';
import { quote } from '../core/text.js';
import type { Changes, Shared } from '../store/reader.js';
import type { Store } from '../store/store.js';
import type { Transaction } from '../store/transaction.js';
import { SetView } from './set-view.js';

const POLL_MS = 250;

export function sizeWarning({ jwks, set }: SetView): string | undefined {
  if (jwks.body.length <= LARGE_JWKS_BYTES) return undefined;
  return (
    `the JWKS of key set ${quote(set.name)} takes ${jwks.body.length} bytes, and some verifiers stop reading ` +
    `soon after ${LARGE_JWKS_BYTES}; revoke unused keys, or rotate less often`
  );
}

/** For keys that nobody asked for too, such as the next one after a change of the set's algorithm. */
function mixedWarning(old: SetView, { published }: SetView): string | undefined {
  const known = new Set(old.published.map(({ publicKey }) => publicKey.kty));
  const newcomer = published.find(({ publicKey }) => !known.has(publicKey.kty));
  return newcomer && newTypeWarning(old.set, newcomer.algorithm);
}

/** The store's key sets and clients, in memory. A change is committed first and shows here second. */
export class Mirror {
  readonly clock: Clock;
  revision = -1;
  shared: Shared = { longestStaleness: 0, revocationRevision: 0, upgradeFinished: true };
  /** By id. A deleted set stays, for its keys that are still to be destroyed. */
  readonly views = new Map<string, SetView>();
  private readonly byName = new Map<string, SetView>();
  private readonly listeners: (() => void)[] = [];
  private readonly clientListeners: ((clients: Client[]) => void)[] = [];
  /** This replica's `--max-staleness`, or 0 without replicas. */
  private readonly bound: number;
  private mayLower = false;
  private confirmed = { monotonic: 0, wall: 0 };
  /**
   * When to read everything again. A fail-over or a restore can lose commits, whose revisions are then given to
   * other changes, so the counter alone is trusted neither across an outage nor for as long as the bound.
   */
  private rereadAt = 0;
  private outage: string | undefined;
  private lastReading: Promise<unknown> = Promise.resolve();
  private nextReading: Promise<void> | undefined;
  private polling: Promise<void> | undefined;
  private notified = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly store: Store,
    maxStaleness: number,
    private readonly log: Log,
  ) {
    this.clock = store.clock;
    this.bound = store.shared ? maxStaleness : 0;
  }

  /** How far behind, in milliseconds, any replica that still signs may be. */
  get staleness(): number {
    return Math.max(this.bound, this.shared.longestStaleness);
  }

  /** For an edit, since another replica may have declared a longer bound a moment ago. */
  async momentOf(transaction: Transaction): Promise<Moment> {
    const { longestStaleness } = await transaction.state();
    return { now: transaction.now, staleness: Math.max(this.bound, longestStaleness ?? 0) };
  }

  get moment(): Moment {
    return { now: this.clock.now(), staleness: this.staleness };
  }

  /** Milliseconds since the store last confirmed this view. Monotonic time stands still while a machine sleeps. */
  get age(): number {
    return Math.max(performance.now() - this.confirmed.monotonic, Date.now() - this.confirmed.wall);
  }

  /** Why this view must not be signed by, if it must not. */
  get problem(): string | undefined {
    if (this.bound === 0 || this.age <= this.bound) return this.store.lost;
    const cause = this.outage ?? 'the database has not answered';
    return `this replica has not confirmed its keys within --max-staleness (${this.bound / 1000}s): ${cause}`;
  }

  find(name: string): SetView | undefined {
    return this.byName.get(name);
  }

  get(name: string): SetView {
    const view = this.byName.get(name);
    if (view) return view;
    throw new KeyturnError(
      'not_found',
      `there is no key set ${quote(name)}; list the key sets to see their names`,
    );
  }

  /** As `get`, and notes that the set's keys are being handed to a verifier. */
  noteServed(name: string): SetView {
    const view = this.get(name);
    view.servedAt = this.clock.now();
    return view;
  }

  /** The set's set with every change committed so far, by any process. */
  async latest(name: string): Promise<KeySet> {
    await this.catchUp();
    return this.get(name).set;
  }

  liveViews(): SetView[] {
    return [...this.byName.values()];
  }

  onChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  onClients(listener: (clients: Client[]) => void): void {
    this.clientListeners.push(listener);
  }

  /** Reads what other processes have written. Calls that come during a reading share the next one. */
  catchUp(): Promise<void> {
    if (this.nextReading) return this.nextReading;
    this.nextReading = this.lastReading.then(() => {
      this.nextReading = undefined;
      return this.read();
    });
    this.lastReading = this.nextReading.catch(() => undefined);
    return this.nextReading;
  }

  /** Shows the clients as they are under the writers' lock. The transaction must not have changed one yet. */
  async catchUpOnClients(transaction: Transaction): Promise<void> {
    if ((await transaction.state()).clientsRevision <= this.revision) return;
    const { clients } = await transaction.changesSince(this.revision);
    if (clients) for (const listener of this.clientListeners) listener(clients);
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

  /** Keeps up with what other processes write. */
  follow(): void {
    this.mayLower = true;
    this.timer = setInterval(() => this.poll(), Math.min(POLL_MS, this.bound / 4 || POLL_MS));
    this.store.listen(() => {
      this.notified = true;
      this.poll();
    });
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.timer = undefined;
    await this.polling;
  }

  private async read(): Promise<void> {
    const [since, asked] = [this.revision, { monotonic: performance.now(), wall: Date.now() }];
    const changes = await this.store.poll(asked.monotonic < this.rereadAt ? since : -1);
    if (this.apply(since, changes) && changes.complete) {
      this.rereadAt = asked.monotonic + (this.bound / 2 || Infinity);
    }
    await this.declareBound();
    if (asked.monotonic > this.confirmed.monotonic) this.confirmed = asked;
  }

  /** A replica that begins to serve lowers the longest bound to its own. One that needs more raises it again. */
  private async declareBound(): Promise<void> {
    const [{ bound, mayLower }, declared] = [this, this.shared.longestStaleness];
    if (declared < bound || (mayLower && declared > bound)) {
      await this.commit(async (transaction) => {
        await transaction.declareStaleness(mayLower ? bound : (await this.momentOf(transaction)).staleness);
      });
    }
    if (mayLower) this.mayLower = false;
  }

  private poll(): void {
    if (this.polling || !this.timer) return;
    this.notified = false;
    this.polling = this.catchUp()
      .then(() => undefined, messageOf)
      .then((outage) => {
        if (outage && !this.outage) this.log.error('database.unavailable', { message: outage });
        if (!outage && this.outage) this.log.info('database.ready');
        if (outage) this.rereadAt = 0;
        this.outage = outage;
        this.polling = undefined;
        if (this.notified) this.poll();
      });
  }

  /** False if the reading has nothing new, or a commit has overtaken it. */
  private apply(since: number, changes: Changes): boolean {
    const { revision, complete, sets, clients, shared = this.shared } = changes;
    if (revision <= this.revision && !(complete && since === this.revision)) return false;
    if (revision < this.revision) this.log.error('database.rewound', { from: this.revision, to: revision });
    const before = new Map(this.views);
    if (complete) this.views.clear();
    for (const set of sets) {
      const old = before.get(set.id);
      // An earlier run may have served these keys until now.
      const servedBefore = this.revision < 0 && publishedKeys(set).length > 0 ? this.clock.now() : 0;
      const view = new SetView(set, old?.servedAt ?? servedBefore);
      this.views.set(set.id, view);
      const warning = view.published.length > (old?.published.length ?? 0) && sizeWarning(view);
      if (warning) this.log.warn('jwks.large', { key_set: set.name, message: warning });
      const mixed = old && mixedWarning(old, view);
      if (mixed) this.log.warn('jwks.mixed', { key_set: set.name, message: mixed });
      if (view.refusal && !old?.refusal)
        this.log.error('key_set.not_understood', { key_set: set.name, message: view.refusal });
    }
    this.byName.clear();
    for (const view of this.views.values()) {
      if (view.set.deletedAt === null) this.byName.set(view.set.name, view);
    }
    if (clients) for (const listener of this.clientListeners) listener(clients);
    if (this.revision >= 0 && shared.longestStaleness > this.staleness) {
      const message = `another replica has a --max-staleness of ${shared.longestStaleness / 1000}s, which rotations now allow for`;
      this.log.warn('replicas.disagree', { message });
    }
    this.shared = shared;
    this.revision = revision;
    for (const listener of this.listeners) listener();
    return true;
  }
}
