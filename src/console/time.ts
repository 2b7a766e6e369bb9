import { UNITS as SIZES } from '../core/duration.js';

// Times and lengths of time are milliseconds.

const UNITS = Object.entries(SIZES);

/** Reads a duration as the API writes it, such as `900s`. */
export function lengthOf(duration: string | undefined): number {
  return parseFloat(duration ?? '0') * 1000;
}

export function timeOf(timestamp: string | undefined): number | undefined {
  return timestamp === undefined ? undefined : Date.parse(timestamp);
}

/** In two units at most, such as `2h 5m`. Hours run to 47, since people think of a 24h lifetime as that. */
export function formatLength(length: number): string {
  const seconds = Math.abs(length) / 1000;
  const unitFor = (value: number): number =>
    UNITS.findIndex(([unit, size]) => value >= (unit === 'd' ? 2 * size : size));
  const step = UNITS[unitFor(seconds) + 1]?.[1] ?? 1;
  const rounded = seconds < 1 ? Math.round(seconds) : Math.round(seconds / step) * step;
  const index = unitFor(rounded);
  const [large, small] = [UNITS[index], UNITS[index + 1]];
  if (!large) return '0s';
  const rest = rounded % large[1];
  return `${Math.floor(rounded / large[1])}${large[0]}${small && rest ? ` ${rest / small[1]}${small[0]}` : ''}`;
}

export function formatSetting(duration: string | undefined): string {
  return formatLength(lengthOf(duration));
}

export function formatRelative(time: number, now: number): string {
  const length = formatLength(time - now);
  if (length === '0s') return 'just now';
  return time > now ? `in ${length}` : `${length} ago`;
}

/** In UTC, as in the log, so that an operator can compare the two. */
export function formatTime(time: number): string {
  return new Date(time)
    .toISOString()
    .replace('T', ' ')
    .replace(/\.\d+Z$/, ' UTC');
}
