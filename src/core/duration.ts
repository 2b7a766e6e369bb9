import { invalid } from './errors.js';
import { quote } from './text.js';

export const UNITS = { d: 86_400, h: 3600, m: 60, s: 1 } as const;
const LONGEST = 3650 * UNITS.d;

/** Reads `900s`, `15m`, `2h`, `90d` or a bare number, as seconds. */
export function parseDuration(field: string, text: string): number {
  const match = /^(\d{1,12})(?:\.(\d{1,9}))?([dhms]?)$/.exec(text);
  if (!match) {
    throw invalid(
      `${field} ${quote(text)} is not a duration; write 900s, 15m, 2h, 90d or a number of seconds`,
    );
  }
  const [, whole = '', fraction = '', unit] = match;
  // Multiplying first keeps 1.1h a whole number of seconds.
  return (Number(whole + fraction) * UNITS[(unit || 's') as keyof typeof UNITS]) / 10 ** fraction.length;
}

/** Writes seconds in the largest unit that holds them exactly. */
export function formatDuration(seconds: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, n]) => seconds >= n && seconds % n === 0) ?? ['s', 1];
  return `${seconds / size}${unit}`;
}

export function checkDuration(field: string, seconds: number, least = 1): number {
  if (!Number.isInteger(seconds) || seconds < least || seconds > LONGEST) {
    const range = `from ${least}s to ${formatDuration(LONGEST)}`;
    throw invalid(`${field} must be a whole number of seconds ${range}, not ${formatDuration(seconds)}`);
  }
  return seconds;
}
