/** A token bucket that holds one second's worth, and at least one. */
export class RateLimit {
  private allowance = Infinity;
  private filledAt = 0;

  /** Takes one. Returns 0, or else the seconds until there is one to take. */
  take(perSecond: number, monotonic: number): number {
    const earned = ((monotonic - this.filledAt) / 1000) * perSecond;
    this.allowance = Math.min(this.allowance + earned, Math.max(perSecond, 1));
    this.filledAt = monotonic;
    if (this.allowance < 1) return Math.ceil((1 - this.allowance) / perSecond);
    this.allowance -= 1;
    return 0;
  }
}
