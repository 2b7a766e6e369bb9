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
  constructor(readonly bound: number) {}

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
    if (await read(asked.monotonic >= this.fullReadAt))
      this.fullReadAt = asked.monotonic + (this.bound / 2 || Infinity);
    this.confirmed = asked;
  }

  /** Notes why the database cannot be read, or that it can. Returns whether that is news. */
  noteOutage(outage: string | undefined): boolean {
    const isNews = !outage !== !this.outage;
    if (outage) this.fullReadAt = 0;
    this.outage = outage;
    return isNews;
  }
}
