import type { Moment } from '../clock.js';
import { IAT_SKEW } from '../jwt/claims.js';
import type { Key, KeySet } from '../keys/model.js';
import type { Span } from './entry.js';
import { recordingStartOf } from './recording-start.js';

// A JWT without a row has only its claims and its key to say when it was signed.

/** In seconds. */
export interface Times {
  exp?: number | undefined;
  iat?: number | undefined;
}

const inMilliseconds = (seconds: number): number => Math.floor(seconds * 1000);

/** Whether a JWT without a row can be honest. */
export function needsNoRow(set: KeySet, key: Key, { exp = Infinity }: Times): boolean {
  return !set.settings.recordJwts || key.verifyOnly || exp * 1000 <= (recordingStartOf(set, key)?.until ?? 0);
}

export function unrecordedSpan(set: KeySet, key: Key, { iat, exp }: Times): Span {
  // Nothing bounds the lifetime of a former issuer's JWTs.
  const earliest = key.adopted || exp === undefined ? 0 : Math.max(0, exp - key.longestTtl);
  const stated = inMilliseconds(iat ?? earliest);
  const start = recordingStartOf(set, key);
  if (!start) {
    const latest = iat ?? exp;
    const to = latest === undefined ? Number.MAX_SAFE_INTEGER : inMilliseconds(latest);
    return { from: stated, to, revision: null };
  }
  // It is older than the recording, whatever its iat says.
  const { since, revision = null } = start;
  return {
    from: Math.min(stated, since),
    to: iat === undefined ? Math.max(stated, since) : stated,
    revision,
  };
}

/**
 * For a JWT that is being recorded, and whose caller chose all of it. It may repeat one from before recording, and
 * then its new row must not take that one out of a revocation.
 */
export function repeatedSpan(set: KeySet, key: Key, times: Times, { now, staleness }: Moment): Span | null {
  const start = recordingStartOf(set, key);
  if (!start || !needsNoRow(set, key, times)) return null;
  if (times.iat === undefined) return unrecordedSpan(set, key, times);
  const [stated, lastUnrecorded] = [inMilliseconds(times.iat), start.since + staleness];
  if (stated > now)
    return stated <= lastUnrecorded + IAT_SKEW * 1000 ? unrecordedSpan(set, key, times) : null;
  // An iat that has come is believed, or nobody could sign in again after a revocation.
  return stated <= lastUnrecorded ? { from: stated, to: stated, revision: null } : null;
}
