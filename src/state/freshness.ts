import { messageOf } from '../core/errors.js';
import type { Log } from '../core/log.js';

/** Whether the mirror is recent enough to sign by, and when it must be read whole. */
export class Freshness {
  private confirmed = { monotonic: 0, wall: 0 };
  /**
   * A fail-over or a restore can lose commits, whose revisions are then given to other changes. So the revision alone
   * is trusted neither across an outage nor for as long as the bound.
   */
  private fullReadAt = 0;
  private outage: string | undefined;

  /** `bound` is this replica's `--max-staleness`, or 0 without replicas. */
  constructor(
    readonly bound: number,
    private readonly log: Log,
  ) {}

  /** Milliseconds since the store last confirmed the mirror. Monotonic time stands still while a machine sleeps. */
  get age(): number {
    return Math.max(performance.now() - this.confirmed.monotonic, Date.now() - this.confirmed.wall);
  }

  get problem(): string | undefined {
    if (this.bound === 0 || this.age <= this.bound) return undefined;
    const cause = this.outage ?? 'the database has not answered';
    return `this replica has not confirmed its keys within --max-staleness (${this.bound / 1000}s): ${cause}`;
  }

  /** A reading confirms the mirror as of its start. `read` resolves with whether it has replaced all of it. */
  async confirm(read: (inFull: boolean) => Promise<boolean>): Promise<void> {
    const asked = { monotonic: performance.now(), wall: Date.now() };
    try {
      if (await read(asked.monotonic >= this.fullReadAt))
        this.fullReadAt = asked.monotonic + (this.bound / 2 || Infinity);
    } catch (error) {
      if (!this.outage) this.log.error('database.unavailable', { message: messageOf(error) });
      this.outage = messageOf(error);
      this.fullReadAt = 0;
      throw error;
    }
    if (this.outage) this.log.info('database.ready');
    this.outage = undefined;
    this.confirmed = asked;
  }
}
