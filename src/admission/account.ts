import { MAX_REQUEST_BYTES, SMALL_BATCH } from '../core/limits.js';
import { Semaphore } from '../core/semaphore.js';
import { REPORTS_AT_ONCE, type Reading } from '../store/backend.js';

/** What a call holds until it ends. It takes these in this order, so no two calls wait for each other. */
export type Resource =
  /** Bytes of large bodies on their way in. */
  | 'arriving'
  /** Bytes of requests being worked on, and of answers. */
  | 'working'
  /** Bytes that fixed claims and certificates add to large batches. */
  | 'added'
  /** Batch entries at the token. */
  | 'entries';

/** What one client may take of the serving thread in a turn of the event loop, in milliseconds. */
export const SLICE_MS = 4;
/** After a step that took longer than this, the client rests for as long, so that others get whole calls through. */
export const STALL_MS = 20;
const LONGEST_REST_MS = 250;
const SMALL_REQUEST_BYTES = 2048;
const KEPT_ACCOUNTS = 1024;

/** What one client has in flight, and its time on the serving thread. */
export class Account {
  calls = 0;
  readonly limits: Record<Resource | Reading, Semaphore>;
  private spent = 0;
  private inTurn = false;
  private readonly queue: (() => void)[] = [];

  constructor(
    bytes: number,
    entries: number,
    /** The store's readers, which all clients share. Each client waits for one at a time, so they take turns. */
    readonly readers: Record<Reading, Semaphore>,
  ) {
    this.limits = {
      arriving: new Semaphore(8 * bytes),
      working: new Semaphore(bytes, { most: SMALL_REQUEST_BYTES, ceiling: 4 * bytes }),
      added: new Semaphore(bytes, { most: 0, ceiling: Infinity }),
      entries: new Semaphore(entries, { most: SMALL_BATCH, ceiling: 1.5 * entries }),
      reports: new Semaphore(1),
      lookups: new Semaphore(1),
    };
  }

  /** Runs the work now, or in its order once the client has time again. */
  compute<T>(work: () => T): T | Promise<T> {
    if (this.spent < SLICE_MS && this.queue.length === 0) return this.timed(work);
    return new Promise((resolve, reject) => {
      this.queue.push(() => {
        try {
          resolve(work());
        } catch (error) {
          reject(error instanceof Error ? error : new Error(String(error)));
        }
      });
    });
  }

  /** Counts work that could not be handed to `compute`. */
  spend(milliseconds: number): void {
    this.spent += milliseconds;
    if (this.inTurn) return;
    this.inTurn = true;
    setImmediate(() => {
      if (this.spent < STALL_MS) this.beginTurn();
      else setTimeout(() => this.beginTurn(), Math.min(this.spent, LONGEST_REST_MS));
    });
  }

  private timed<T>(work: () => T): T {
    const started = performance.now();
    try {
      return work();
    } finally {
      this.spend(performance.now() - started);
    }
  }

  private beginTurn(): void {
    [this.spent, this.inTurn] = [0, false];
    while (this.queue.length > 0 && this.spent < SLICE_MS) this.timed(this.queue.shift() as () => void);
  }
}

export class Accounts {
  private readonly accounts = new Map<string, Account>();
  /** With one lookup at a time, a change has one at most ahead of it. */
  private readonly readers = { reports: new Semaphore(REPORTS_AT_ONCE), lookups: new Semaphore(1) };

  /** `entries` is how many entries of one client's batches may be at the token together. */
  constructor(private readonly entries: number) {}

  /** Strangers have the empty id. They never wait for memory, or one could make all wait; `Strangers` bounds it. */
  of(callerId: string): Account {
    let account = this.accounts.get(callerId);
    if (account) return account;
    if (this.accounts.size >= KEPT_ACCOUNTS)
      for (const [id, { calls }] of this.accounts) if (calls === 0) this.accounts.delete(id);
    account = new Account(callerId === '' ? Infinity : MAX_REQUEST_BYTES, this.entries, this.readers);
    this.accounts.set(callerId, account);
    return account;
  }
}
