// While a key waits to sign, the service writes a heartbeat: it is up, and so the JWKS is served. One record serves all
// sets. It keeps the gaps between heartbeats, since each set has its own idea of how long a gap is a break.

/** In milliseconds. */
export interface Gap {
  /** The time of the heartbeat that ended it. */
  readonly end: number;
  readonly length: number;
}

/** Oldest first. The last one ends at the last heartbeat. */
export type Gaps = readonly Gap[];

export function sinceHeartbeat(gaps: Gaps, now: number): number {
  // A clock that has gone back cannot say how long the service was away.
  return Math.abs(now - (gaps.at(-1)?.end ?? 0));
}

/** A gap makes each earlier one that is no longer redundant, so the record stays at about a dozen. */
export function withHeartbeat(gaps: Gaps, now: number): Gaps {
  const length = sinceHeartbeat(gaps, now);
  const longer = gaps.filter((gap) => gap.length > length);
  // One that was left in the future would break every wait that begins before the clock gets there again.
  return [...longer.map((gap) => ({ ...gap, end: Math.min(gap.end, now) })), { end: now, length }];
}

/** The longest time without a heartbeat from `since` until now. */
export function longestGapSince(gaps: Gaps, since: number, now: number): number {
  return Math.max(...withHeartbeat(gaps, now).map(({ end, length }) => Math.min(length, end - since)));
}
