import type { Moment } from '../clock.js';
import { longestGapSince, type Gaps } from './heartbeats.js';
import { activeKey, isPublished, withKeys, type Key, type KeySet } from './model.js';
import type { Settings } from './settings.js';

// How long a key is served in the JWKS: before it signs, until verifiers have it, and after, until its JWTs have
// expired. No other file works out servedSince, seenAt, longestTtl, publishedUntil or a set's old caches; a
// revocation, or a caller's own date, only sets publishedUntil.

type Served = Pick<Key, 'servedSince' | 'seenAt' | 'longestTtl' | 'publishedUntil'>;

/** Of a key that joins the JWKS now. */
export function firstServed(now: number): Served {
  return { servedSince: now, seenAt: now, longestTtl: 0, publishedUntil: null };
}

/** Of a key whose JWK changes now in a way that verifiers must have before it signs. */
export function servedAnew(now: number): Partial<Served> {
  return { servedSince: now, seenAt: now };
}

/** From when every verifier that keeps to `publish_delay` has the key. */
export function readyAt(set: KeySet, key: Key, { staleness }: Pick<Moment, 'staleness'>): number {
  const oldCachesGone = Math.min(set.oldCacheUntil, key.servedSince + set.oldCacheMaxAge * 1000);
  return Math.max(key.servedSince + set.settings.publishDelay * 1000, oldCachesGone) + staleness;
}

/** A pending key must have been seen served for the whole wait: time alone also passes while the service is down. */
export function isReady(set: KeySet, key: Key, moment: Moment): boolean {
  return (key.state === 'pending' ? key.seenAt : moment.now) >= readyAt(set, key, moment);
}

/** Whether activating the key now could make a verifier reject its JWTs. */
export function isEarly(set: KeySet, key: Key, moment: Moment): boolean {
  return key.state !== 'active' && activeKey(set) !== undefined && !isReady(set, key, moment);
}

/** For how many seconds a key stays published after its retirement. */
export function tailOf(settings: Settings, longestTtl = settings.maxTtl): number {
  return settings.signingOverlap + longestTtl + settings.expiryMargin;
}

/** A key that was never active here has no overlap. */
function isInOverlap(
  { state, activatedAt, retiredAt }: Key,
  { signingOverlap }: Settings,
  now: number,
): boolean {
  if (state !== 'retired' || activatedAt === null || signingOverlap === 0) return false;
  return now < (retiredAt ?? 0) + signingOverlap * 1000;
}

/** Whether a retired key still signs for those who name it. Never if the JWT could outlive it, as after a clock's step. */
export function signsInOverlap(key: Key, settings: Settings, now: number): boolean {
  const needed = now + (settings.maxTtl + settings.expiryMargin) * 1000;
  return (
    isInOverlap(key, settings, now) &&
    settings.maxTtl <= key.longestTtl &&
    needed <= (key.publishedUntil ?? 0)
  );
}

/** Of a key whose overlap goes on under these settings. What it has signed so far keeps its time. */
function whileInOverlap(key: Key, settings: Settings): Partial<Served> {
  const publishedUntil = Math.max(key.publishedUntil ?? 0, (key.retiredAt ?? 0) + tailOf(settings) * 1000);
  return { ...whileSigning(key, settings), publishedUntil };
}

/** Of a key that signs under these settings. */
export function whileSigning(key: Key, { maxTtl }: Settings): Partial<Served> {
  return { longestTtl: Math.max(key.longestTtl, maxTtl), publishedUntil: null };
}

/** Of a key that is retired now. One that has signed elsewhere is taken to have kept to `max_ttl`. */
export function afterSigning(set: KeySet, key: Key, { now, staleness }: Moment): Partial<Served> {
  const signedHere = key.state === 'active';
  const longestTtl = signedHere ? key.longestTtl : set.settings.maxTtl;
  const tail = tailOf(signedHere ? set.settings : { ...set.settings, signingOverlap: 0 }, longestTtl);
  return { longestTtl, publishedUntil: now + tail * 1000 + staleness };
}

/** For a retired key that may have signed until now, unknown to a restored database. Never shortens its time. */
export function keepPublished(set: KeySet, id: string, { now, staleness }: Moment, seconds?: number): KeySet {
  const { settings } = set;
  return withKeys(set, (key) => {
    const tail = seconds ?? tailOf(settings, Math.max(key.longestTtl, settings.maxTtl));
    const publishedUntil = now + tail * 1000 + staleness;
    const longer = key.id === id && publishedUntil > (key.publishedUntil ?? Infinity);
    return longer ? { publishedUntil, updatedAt: now } : undefined;
  });
}

/** How many keys scheduled rotation keeps in the JWKS: the active one, its standby and the retired ones. */
export function keysNeededToRotate(settings: Settings): number {
  return settings.rotationPeriod === null ? 0 : 2 + Math.ceil(tailOf(settings) / settings.rotationPeriod);
}

/** Of a set's JWKS. Either time is 0 if there is none. */
export interface Serving {
  /** When the service came back. */
  startedAt: number;
  /** The last time at which it may have been fetched. */
  servedAt: number;
}

/** Prepares a set for new settings. */
export function allowForSettings(
  set: KeySet,
  settings: Settings,
  moment: Moment,
  { startedAt, servedAt }: Serving,
): KeySet {
  const { now } = moment;
  const { settings: old, oldCacheUntil, oldCacheMaxAge } = set;
  const next = withKeys(set, (key) => {
    if (key.state === 'active' && settings.maxTtl > key.longestTtl) return whileSigning(key, settings);
    if (isInOverlap(key, settings, now)) return whileInOverlap(key, settings);
    if (key.state !== 'pending') return undefined;
    // What is left of a restart's extra wait would shrink by as much as publish_delay does.
    const justRestarted = now < startedAt + longestGap(settings) && !isReady(set, key, moment);
    // How often heartbeats come depends on publish_delay, so a new one would take their gaps so far for breaks.
    return {
      seenAt: Math.max(key.seenAt, now),
      ...(justRestarted && afterRestart(key, settings, startedAt)),
    };
  });
  const cachedUntil = servedAt + old.jwksMaxAge * 1000;
  if (settings.jwksMaxAge >= old.jwksMaxAge || cachedUntil <= now) return next;
  return {
    ...next,
    oldCacheUntil: Math.max(oldCacheUntil, cachedUntil),
    oldCacheMaxAge: Math.max(oldCacheUntil > now ? oldCacheMaxAge : 0, old.jwksMaxAge),
  };
}

/** Whether the key has yet to be served for long enough. */
export function isWaiting(set: KeySet, key: Key, moment: Moment): boolean {
  return key.state === 'pending' && !isReady(set, key, moment);
}

/** How often, in milliseconds, the service must write a heartbeat while a key of the set waits. */
export function heartbeatInterval({ publishDelay }: Settings): number {
  return Math.min(Math.max(publishDelay * 100, 500), 60_000);
}

/** More milliseconds than this between two heartbeats are a break. */
function longestGap(settings: Settings): number {
  return 2 * heartbeatInterval(settings) + 1000;
}

/** Of a waiting key, so that the verifiers that a quick restart turned away have some time to ask again. */
function afterRestart(key: Key, settings: Settings, restartedAt: number): Partial<Served> {
  const latest = restartedAt + Math.min(0, longestGap(settings) - settings.publishDelay * 1000);
  return { servedSince: Math.max(key.servedSince, latest) };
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
 * Allows for how the JWKS has been served, by a service that came back at `startedAt`. After a break, in which no
 * verifier could fetch a key, its wait starts over. Otherwise a key changes only once, when it turns ready.
 */
export function observe(set: KeySet, moment: Moment, startedAt: number, gaps: Gaps): KeySet {
  const { now } = moment;
  const gap = longestGap(set.settings);
  return withKeys(set, (key) => {
    const ahead = (key.activatedAt ?? 0) - now;
    if (key.state === 'active' && ahead > gap) return setBack(key, ahead, now);
    if (!isWaiting(set, key, moment)) return undefined;
    if (key.seenAt - now > gap || longestGapSince(gaps, key.seenAt, now) > gap) return servedAnew(now);
    if (key.seenAt < startedAt) return { ...afterRestart(key, set.settings, now), seenAt: now };
    return now >= readyAt(set, key, moment) ? { seenAt: now } : undefined;
  });
}

export function expire(set: KeySet, { now }: Moment): KeySet {
  const next = withKeys(set, (key) =>
    key.state === 'retired' && (key.publishedUntil ?? Infinity) <= now
      ? { state: 'expired', updatedAt: now }
      : undefined,
  );
  return next === set ? set : { ...next, jwksChangedAt: now };
}

/** Allows for a clock that has jumped by `step` milliseconds, while the verifiers' clocks may not have. */
export function allowForStep(set: KeySet, step: number, moment: Moment): KeySet {
  const { now } = moment;
  const next = withKeys(set, (key) => {
    if (isWaiting(set, key, moment)) return servedAnew(now);
    if (!isPublished(key)) return undefined;
    // A retired key too, since a roll-back would work out its published_until anew.
    if (step < 0) return key.state === 'pending' ? undefined : setBack(key, -step, now);
    // The time that was skipped counts neither as served nor as a JWT's life.
    const publishedUntil = key.publishedUntil && key.publishedUntil + step;
    return { servedSince: key.servedSince + step, seenAt: key.seenAt + step, publishedUntil };
  });
  const { oldCacheUntil } = set;
  return step > 0 && oldCacheUntil > now - step ? { ...next, oldCacheUntil: oldCacheUntil + step } : next;
}
