import type { StateParts } from './parts.js';

const POLL_MS = 250;

/** Keeps the mirror up with what other processes write. */
export class Follower {
  private reading: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly parts: Pick<StateParts, 'store' | 'mirror'>) {}

  start(): void {
    const { store, mirror } = this.parts;
    mirror.mayLowerStaleness = true;
    this.timer = setInterval(() => this.poll(), Math.min(POLL_MS, mirror.freshness.bound / 4 || POLL_MS));
    store.listen(() => this.poll());
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    this.timer = undefined;
    await this.reading;
  }

  private poll(): void {
    // The mirror logs an outage, and the next poll tries again.
    if (this.timer) this.reading = this.parts.mirror.catchUp().catch(() => undefined);
  }
}
