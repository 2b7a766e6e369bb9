/** Both readings are in milliseconds. */
export interface Clock {
  /** The time of day, which may step. */
  now(): number;
  /** Time since some fixed moment, which never steps. */
  monotonic(): number;
}

export interface Moment {
  readonly now: number;
  /** How far behind, in milliseconds, another replica's view may be. */
  readonly staleness: number;
}

export const systemClock: Clock = { now: () => Date.now(), monotonic: () => performance.now() };

export function rfc3339(time: number): string {
  return new Date(time).toISOString();
}
