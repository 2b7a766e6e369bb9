import type { Moment } from '../clock.js';
import { isPublished, type RecordingStarts, type Key, type KeySet } from '../keys/model.js';

// A key that signed before its set recorded has honest JWTs without a row. How late they can expire is fixed when
// recording begins, so neither a JWT's iat nor a later max_ttl can stretch it.

function startsFor(
  keys: readonly Key[],
  maxTtl: number,
  { now, staleness }: Moment,
  revision: number,
): RecordingStarts {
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

export function recordingStartOf({ settings, recordingStarts }: KeySet, key: Key): RecordingStarts[string] {
  return settings.recordJwts ? recordingStarts?.[key.id] : undefined;
}

/** The edited set, with the starts of recording that the edit calls for. `before` is absent for a new set. */
export function withRecordingStarts(
  before: KeySet | undefined,
  after: KeySet,
  moment: Moment,
  revision: number,
): KeySet {
  if (!after.settings.recordJwts) return after;
  const set = before ?? after;
  const { keys } = set;
  if (!before || !set.settings.recordJwts)
    return {
      ...after,
      recordingStarts: startsFor(keys.filter(isPublished), set.settings.maxTtl, moment, revision),
    };

  const adopted = after.keys.filter((key) => key.adopted && !keys.some(({ id }) => id === key.id));
  if (adopted.length === 0) return after;
  const running = Object.entries(set.recordingStarts ?? {}).filter(
    ([, start]) => start && start.until > moment.now,
  );
  const recordingStarts = {
    ...Object.fromEntries(running),
    ...startsFor(adopted, set.settings.maxTtl, moment, revision),
  };
  return { ...after, recordingStarts };
}
