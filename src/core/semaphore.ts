export interface Waiter {
  readonly amount: number;
  granted(): void;
  /** Asked whenever there is room, since work may become urgent while it waits. */
  readonly isUrgent?: (() => boolean) | undefined;
}

/** Amounts up to `most` do not queue behind larger ones, until `ceiling` is in use. */
interface Bypass {
  readonly most: number;
  readonly ceiling: number;
}

/** A weighted semaphore. Waiters are served in their order, and one alone always gets what it asks for. */
export class Semaphore {
  private used = 0;
  /** Where nothing can be urgent, thousands of waiters are spared a search. */
  private knowsUrgency = false;
  private readonly waiters = new Set<Waiter>();

  constructor(
    readonly capacity: number,
    private readonly bypass?: Bypass,
  ) {}

  get waiting(): number {
    return this.waiters.size;
  }

  /** Runs the work once it has one unit, which it holds until it ends. Urgent work goes first. */
  async run<T>(work: () => Promise<T>, isUrgent?: () => boolean): Promise<T> {
    if (!this.tryAcquire(1))
      await new Promise<void>((granted) => this.wait({ amount: 1, granted, isUrgent }));
    try {
      return await work();
    } finally {
      this.release(1);
    }
  }

  tryAcquire(amount: number): boolean {
    const { bypass } = this;
    const isFree =
      bypass && amount <= bypass.most ? this.used < bypass.ceiling : this.waiting === 0 && this.fits(amount);
    if (isFree) this.used += amount;
    return isFree;
  }

  wait(waiter: Waiter): void {
    this.knowsUrgency ||= waiter.isUrgent !== undefined;
    this.waiters.add(waiter);
  }

  cancel(waiter: Waiter): void {
    if (this.waiters.delete(waiter)) this.release(0);
  }

  /** A negative amount takes more, without asking. */
  release(amount: number): void {
    this.used -= amount;
    while (this.waiting > 0 && this.used < this.capacity) {
      const urgent = this.knowsUrgency ? [...this.waiters].find((waiter) => waiter.isUrgent?.()) : undefined;
      const next = urgent ?? this.waiters.values().next().value;
      if (!next || !this.fits(next.amount)) return;
      this.used += next.amount;
      this.waiters.delete(next);
      next.granted();
    }
  }

  /** A steady stream of small amounts must not keep a large one out, so it needs only that some room is left. */
  private fits(amount: number): boolean {
    return this.used + Math.min(amount, this.capacity / 2) <= this.capacity;
  }
}
