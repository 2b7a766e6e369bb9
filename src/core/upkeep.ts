import { withKeys, withSet, type Ring } from './ring.js';
import { isReady, readyAt, type Moment } from './timing.js';

// What the passing of time does to a ring.

/** How often, in milliseconds, a running service notes that it still serves a waiting key. */
export function heartbeat(ring: Ring): number {
  return Math.min(Math.max(ring.set.settings.publishDelay * 100, 500), 60_000);
}

/** Notes that the JWKS is served now. After a break, in which no verifier could fetch a key, its wait starts over. */
export function observe(ring: Ring, moment: Moment): Ring {
  const { now } = moment;
  const interval = heartbeat(ring);
  return withKeys(ring, (key) => {
    if (key.state !== 'pending' || isReady(ring, key, moment)) return undefined;
    if (Math.abs(now - key.seenAt) > 2 * interval + 1000) return { servedSince: now, seenAt: now };
    return now - key.seenAt >= interval || now >= readyAt(ring, key, moment) ? { seenAt: now } : undefined;
  });
}

export function expire(ring: Ring, { now }: Moment): Ring {
  const next = withKeys(ring, (key) =>
    key.state === 'retired' && (key.publishedUntil ?? Infinity) <= now
      ? { state: 'expired', updatedAt: now }
      : undefined,
  );
  return next === ring ? ring : withSet(next, { jwksChangedAt: now });
}

/** Allows for a clock that has jumped by `step` milliseconds, while the verifiers' clocks may not have. */
export function allowForStep(ring: Ring, step: number, moment: Moment): Ring {
  const { now } = moment;
  const next = withKeys(ring, (key) => {
    if (key.state === 'pending' && !isReady(ring, key, moment)) return { servedSince: now, seenAt: now };
    if (key.state === 'retired' && step > 0) return { publishedUntil: (key.publishedUntil ?? now) + step };
    // JWTs signed before a step back expire that much later than their lifetime says.
    if (key.state === 'active' && step < 0) return { longestTtl: key.longestTtl + Math.ceil(-step / 1000) };
    return undefined;
  });
  const { oldCacheUntil } = ring.set;
  return step > 0 && oldCacheUntil > now - step
    ? withSet(next, { oldCacheUntil: oldCacheUntil + step })
    : next;
}
