import { isPublished, withKeys, withSet, type Key, type Ring } from './ring.js';
import { isReady, readyAt, type Moment } from './timing.js';

// What the passing of time does to a ring.

/** How often, in milliseconds, a running service notes that it still serves a waiting key. */
function heartbeat(ring: Ring): number {
  return Math.min(Math.max(ring.set.settings.publishDelay * 100, 500), 60_000);
}

/** JWTs signed before the clock went back by `step` milliseconds expire that much later than their lifetime says. */
function setBack({ longestTtl, activatedAt }: Key, step: number, now: number): Partial<Key> {
  // An activation in the future would hold scheduled rotation until the clock got there again.
  return {
    longestTtl: longestTtl + Math.ceil(step / 1000),
    activatedAt: activatedAt && Math.min(activatedAt, now),
  };
}

/**
 * Notes that the JWKS is served now, as it has been since `startedAt`. After a break, in which no verifier could fetch
 * a key, its wait starts over. A quick restart only leaves the verifiers that it turned away some time to ask again.
 */
export function observe(ring: Ring, moment: Moment, startedAt: number): Ring {
  const { now } = moment;
  const interval = heartbeat(ring);
  const longestGap = 2 * interval + 1000;
  return withKeys(ring, (key) => {
    const ahead = (key.activatedAt ?? 0) - now;
    if (key.state === 'active' && ahead > longestGap) return setBack(key, ahead, now);
    if (key.state !== 'pending' || isReady(ring, key, moment)) return undefined;
    if (Math.abs(now - key.seenAt) > longestGap) return { servedSince: now, seenAt: now };
    if (key.seenAt < startedAt) {
      const latest = Math.min(now, now + longestGap - ring.set.settings.publishDelay * 1000);
      return { servedSince: Math.max(key.servedSince, latest), seenAt: now };
    }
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
    if (!isPublished(key)) return undefined;
    // A retired key too, since a roll-back would work out its published_until anew.
    if (step < 0) return key.state === 'pending' ? undefined : setBack(key, -step, now);
    // The time that was skipped counts neither as served nor as a JWT's life.
    const publishedUntil = key.publishedUntil && key.publishedUntil + step;
    return { servedSince: key.servedSince + step, seenAt: key.seenAt + step, publishedUntil };
  });
  const { oldCacheUntil } = ring.set;
  return step > 0 && oldCacheUntil > now - step
    ? withSet(next, { oldCacheUntil: oldCacheUntil + step })
    : next;
}
