import type { KeyturnError } from '../core/errors.js';
import { MAX_REQUEST_BYTES, SMALL_BATCH } from '../core/limits.js';
import { Budget, type Wait } from './budget.js';
import { Pace } from './pace.js';

// What one client may have in flight. A call takes these in this order, so no two wait for each other.

export type Resource =
  /** Bytes of large bodies on their way in. */
  | 'arriving'
  /** Bytes of requests being worked on, and of answers. */
  | 'working'
  /** Bytes that fixed claims and certificates add to large batches. */
  | 'added'
  /** Batch entries at the token. */
  | 'entries';

interface Share extends Record<Resource, Budget> {
  pace: Pace;
  calls: number;
}

const ARRIVING = { capacity: 8 * MAX_REQUEST_BYTES, small: 0, ceiling: 0, mostWaiting: 2048 };
const WORKING = {
  capacity: MAX_REQUEST_BYTES,
  small: 2048,
  ceiling: 4 * MAX_REQUEST_BYTES,
  mostWaiting: 2048,
};
/** Those who wait for this, or for entries, hold working bytes, which bounds them. */
const ADDED = { capacity: MAX_REQUEST_BYTES, small: 0, ceiling: Infinity, mostWaiting: Infinity };
const KEPT_SHARES = 1024;

/** One call's part of its client's share. */
export class Ticket {
  private readonly held: Record<Resource, number> = { arriving: 0, working: 0, added: 0, entries: 0 };
  private giveUp: ((reason: KeyturnError) => void) | undefined;
  private ended: KeyturnError | undefined;

  constructor(private readonly share: Share) {
    share.calls++;
  }

  get pace(): Pace {
    return this.share.pace;
  }

  /** Returns a promise only if the call has to wait. */
  take(resource: Resource, amount: number): Promise<void> | undefined {
    if (this.ended) return Promise.reject(this.ended);
    const budget = this.share[resource];
    if (budget.tryTake(amount)) {
      this.held[resource] += amount;
      return undefined;
    }
    return new Promise((resolve, reject) => {
      const wait: Wait = {
        amount,
        granted: () => {
          this.held[resource] += amount;
          resolve();
        },
      };
      budget.enqueue(wait);
      this.giveUp = (reason) => {
        budget.leave(wait);
        reject(reason);
      };
    });
  }

  /** Changes what the call holds, without waiting. */
  hold(resource: Resource, amount: number): void {
    const change = amount - this.held[resource];
    this.held[resource] = amount;
    if (change !== 0) this.share[resource].adjust(change);
  }

  /** An answer takes memory until its caller has read it. */
  holdAnswer(bytes: number): void {
    if (!this.ended) this.hold('working', Math.min(bytes, WORKING.capacity));
  }

  /** Ends a wait, and refuses any later one. */
  cancel(reason: KeyturnError): void {
    this.ended ??= reason;
    this.giveUp?.(reason);
  }

  close(): void {
    this.hold('arriving', 0);
    this.hold('working', 0);
    this.hold('added', 0);
    this.hold('entries', 0);
    this.share.calls--;
  }
}

export class Shares {
  private readonly shares = new Map<string, Share>();

  /** `entries` is how many entries of one client's batches may be at the token together. */
  constructor(private readonly entries: number) {}

  ticketFor(callerId: string): Ticket {
    return new Ticket(this.shares.get(callerId) ?? this.add(callerId));
  }

  private add(callerId: string): Share {
    if (this.shares.size >= KEPT_SHARES)
      for (const [id, { calls }] of this.shares) if (calls === 0) this.shares.delete(id);
    const share = {
      arriving: new Budget(ARRIVING),
      working: new Budget(WORKING),
      added: new Budget(ADDED),
      entries: new Budget({
        capacity: this.entries,
        small: SMALL_BATCH,
        ceiling: 1.5 * this.entries,
        mostWaiting: Infinity,
      }),
      pace: new Pace(),
      calls: 0,
    };
    this.shares.set(callerId, share);
    return share;
  }
}
