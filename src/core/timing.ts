import { activeKey, isPublished, pendingKeys, type Key, type Ring } from './ring.js';

// When things are due. Nothing here changes a ring.

export interface Moment {
  readonly now: number;
  /** How far behind, in milliseconds, another replica's view may be. */
  readonly staleness: number;
}

/** From when every verifier that keeps to `publish_delay` has the key. */
export function readyAt({ set }: Ring, key: Key, { staleness }: Pick<Moment, 'staleness'>): number {
  const oldCachesGone = Math.min(set.oldCacheUntil, key.servedSince + set.oldCacheMaxAge * 1000);
  return Math.max(key.servedSince + set.settings.publishDelay * 1000, oldCachesGone) + staleness;
}

/** A pending key must have been seen served for the whole wait: time alone also passes while the service is down. */
export function isReady(ring: Ring, key: Key, moment: Moment): boolean {
  return (key.state === 'pending' ? key.seenAt : moment.now) >= readyAt(ring, key, moment);
}

/** Whether activating the key now could make a verifier reject its JWTs. */
export function isEarly(ring: Ring, key: Key, moment: Moment): boolean {
  return key.state !== 'active' && activeKey(ring) !== undefined && !isReady(ring, key, moment);
}

/** The key that a rotation, or the loss of the active key, would bring in. */
export function successor(ring: Ring): Key | undefined {
  const pending = pendingKeys(ring);
  return pending.find((key) => key.requestedAt !== null) ?? pending[0];
}

export function nextActivation(
  ring: Ring,
  moment: Pick<Moment, 'staleness'>,
): { key: Key; at: number } | undefined {
  const key = successor(ring);
  if (!key) return undefined;
  if (ring.set.replacementDue) return { key, at: key.createdAt };
  const wanted = key.requestedAt ?? periodEnd(ring);
  return wanted === undefined ? undefined : { key, at: Math.max(wanted, readyAt(ring, key, moment)) };
}

/** When `rotation_period` wants the active key replaced: at once, if there is none. */
function periodEnd(ring: Ring): number | undefined {
  const { rotationPeriod } = ring.set.settings;
  if (rotationPeriod === null) return undefined;
  const activatedAt = activeKey(ring)?.activatedAt;
  return activatedAt == null ? 0 : activatedAt + rotationPeriod * 1000;
}

export function dueForActivation(ring: Ring, moment: Moment): Key | undefined {
  const next = nextActivation(ring, moment);
  if (!next || ring.set.replacementDue) return next?.key;
  // Not by `next.at`, which lies ahead if the clock has gone back since the key was chosen or became ready.
  const wanted = next.key.requestedAt !== null || (periodEnd(ring) ?? Infinity) <= moment.now;
  return wanted && isReady(ring, next.key, moment) ? next.key : undefined;
}

/** For how many milliseconds a rotation has been due without happening. */
export function overdueBy(ring: Ring, moment: Moment): number {
  const requested = successor(ring)?.requestedAt != null;
  const due = requested || !activeKey(ring) ? nextActivation(ring, moment)?.at : periodEnd(ring);
  return Math.max(0, moment.now - (due ?? Infinity));
}

export function needsNewKey(ring: Ring): boolean {
  const { deletedAt, replacementDue, settings } = ring.set;
  return deletedAt === null && (replacementDue || settings.rotationPeriod !== null) && !successor(ring);
}

/** Counted from a final key's last change, not its published_until: downtime must not use up the grace. */
export function dueForDestruction(ring: Ring, now: number): Key[] {
  const finalBy = now - ring.set.settings.destroyAfter * 1000;
  return ring.keys.filter(
    (key) => key.updatedAt <= finalBy && !isPublished(key) && !key.adopted && !key.destroyedAt,
  );
}
