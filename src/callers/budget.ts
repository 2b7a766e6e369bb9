import { KeyturnError } from '../core/errors.js';

export interface BudgetLimits {
  capacity: number;
  /** Amounts up to this do not queue behind larger ones, until `ceiling` is in use. */
  small: number;
  ceiling: number;
  /** A waiter holds some memory too. */
  mostWaiting: number;
}

export interface Wait {
  readonly amount: number;
  granted(): void;
}

const CROWDED = new KeyturnError(
  'resource_exhausted',
  'this client has too many calls waiting; retry later',
  1,
);

/** An amount that calls borrow from, and wait for in their order. One call alone always gets what it asks for. */
export class Budget {
  private used = 0;
  private readonly waits = new Set<Wait>();

  constructor(readonly limits: BudgetLimits) {}

  /** Takes the amount, if it can be had now. */
  tryTake(amount: number): boolean {
    const { small, ceiling } = this.limits;
    const free = amount <= small ? this.used < ceiling : this.waits.size === 0 && this.fits(amount);
    if (free) this.used += amount;
    return free;
  }

  enqueue(wait: Wait): void {
    if (this.waits.size >= this.limits.mostWaiting) throw CROWDED;
    this.waits.add(wait);
  }

  leave(wait: Wait): void {
    if (this.waits.delete(wait)) this.adjust(0);
  }

  /** Takes more without asking, or with a negative amount gives some back. */
  adjust(amount: number): void {
    this.used += amount;
    if (this.waits.size === 0) return;
    for (const wait of this.waits) {
      if (!this.fits(wait.amount)) return;
      this.used += wait.amount;
      this.waits.delete(wait);
      wait.granted();
    }
  }

  /** A steady stream of small calls must not keep a large one out, so it needs only that some room is left. */
  private fits(amount: number): boolean {
    return this.used + Math.min(amount, this.limits.capacity / 2) <= this.limits.capacity;
  }
}
