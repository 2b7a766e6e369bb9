import type { Moment } from '../clock.js';
import { isPublished, withSet, type Graces, type Key, type KeySet, type Ring } from '../keys/ring.js';

// A key that signed before its set recorded has honest JWTs without a row. How late they can expire is fixed when
// recording begins, so neither a JWT's iat nor a later max_ttl can stretch it.

function gracesFor(
  keys: readonly Key[],
  maxTtl: number,
  { now, staleness }: Moment,
  revision: number,
): Graces {
  // Another replica may sign without a row until it hears of the change.
  const signedBy = now + staleness;
  return Object.fromEntries(
    keys.flatMap(({ id, longestTtl, adopted, verifyOnly }) => {
      const lifetime = Math.max(longestTtl, adopted ? maxTtl : 0);
      return lifetime > 0 && !verifyOnly
        ? [[id, { since: now, revision, until: signedBy + lifetime * 1000 }]]
        : [];
    }),
  );
}

export function graceOf({ settings, graces }: KeySet, key: Key): Graces[string] {
  return settings.recordJwts ? graces?.[key.id] : undefined;
}

/** The edited ring, with the graces that the edit calls for. `before` is absent for a new set. */
export function withGraces(before: Ring | undefined, after: Ring, moment: Moment, revision: number): Ring {
  if (!after.set.settings.recordJwts) return after;
  const { set, keys } = before ?? after;
  if (!before || !set.settings.recordJwts)
    return withSet(after, {
      graces: gracesFor(keys.filter(isPublished), set.settings.maxTtl, moment, revision),
    });

  const adopted = after.keys.filter((key) => key.adopted && !keys.some(({ id }) => id === key.id));
  if (adopted.length === 0) return after;
  const running = Object.entries(set.graces ?? {}).filter(([, grace]) => grace && grace.until > moment.now);
  const graces = {
    ...Object.fromEntries(running),
    ...gracesFor(adopted, set.settings.maxTtl, moment, revision),
  };
  return withSet(after, { graces });
}
