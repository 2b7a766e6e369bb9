import type { Moment } from '../clock.js';
import { isReady, readyAt } from './publication.js';
import {
  activeKey,
  isPublished,
  lacksCertificate,
  pendingKeys,
  publishedKeys,
  type Key,
  type KeySet,
} from './model.js';
import type { Settings } from './settings.js';

// When things are due. Nothing here changes a set.

/** Who takes over from a revoked key: the oldest pending one, which most verifiers have, whichever Rotate chose. */
export function heirAmong<Each extends Pick<Key, 'state'> & { certificate: unknown }>(
  settings: Settings,
  keys: readonly Each[],
): Each | undefined {
  return keys.find((key) => key.state === 'pending' && !lacksCertificate(settings, key));
}

/** The key that a rotation would bring in, of those that fit. */
export function successor(set: KeySet, fits: (key: Key) => boolean = () => true): Key | undefined {
  const standbys = pendingKeys(set).filter((key) => !lacksCertificate(set.settings, key) && fits(key));
  return standbys.find((key) => key.requestedAt !== null) ?? standbys[0];
}

export function nextActivation(
  set: KeySet,
  moment: Pick<Moment, 'staleness'>,
): { key: Key; at: number } | undefined {
  const key = successor(set);
  if (!key) return undefined;
  if (set.replacementDue) return { key, at: key.createdAt };
  const wanted = key.requestedAt ?? periodEnd(set);
  return wanted === undefined ? undefined : { key, at: Math.max(wanted, readyAt(set, key, moment)) };
}

/** How long an issuer may go on naming the active key: well within the overlap, and not past the next rotation. */
export function signerCacheSeconds(set: KeySet, moment: Moment): number {
  const { jwksMaxAge, signingOverlap } = set.settings;
  const untilRotation = ((nextActivation(set, moment)?.at ?? Infinity) - moment.now) / 1000;
  return Math.max(1, Math.floor(Math.min(jwksMaxAge, signingOverlap / 2 || Infinity, untilRotation)));
}

/** When `rotation_period` wants the active key replaced: at once, if there is none. */
function periodEnd(set: KeySet): number | undefined {
  const { rotationPeriod } = set.settings;
  if (rotationPeriod === null) return undefined;
  const activatedAt = activeKey(set)?.activatedAt;
  return activatedAt == null ? 0 : activatedAt + rotationPeriod * 1000;
}

export function dueForActivation(set: KeySet, moment: Moment): Key | undefined {
  const next = nextActivation(set, moment);
  if (!next || set.replacementDue) return next?.key;
  // Not by `next.at`, which lies ahead if the clock has gone back since the key was chosen or became ready.
  const wanted = next.key.requestedAt !== null || (periodEnd(set) ?? Infinity) <= moment.now;
  return wanted && isReady(set, next.key, moment) ? next.key : undefined;
}

/** For how many milliseconds a rotation has been due without happening. */
export function overdueBy(set: KeySet, moment: Moment): number {
  const requested = successor(set)?.requestedAt != null;
  const due = requested || !activeKey(set) ? nextActivation(set, moment)?.at : periodEnd(set);
  return Math.max(0, moment.now - (due ?? Infinity));
}

/** Whether a new key must wait for a certificate from elsewhere before it may sign. */
export function newKeysWait(settings: Settings): boolean {
  return lacksCertificate(settings, { certificate: settings.certificateSubject });
}

export function needsNewKey(set: KeySet): boolean {
  const { deletedAt, replacementDue, settings } = set;
  // A second key would only wait beside the first.
  const hasNext = newKeysWait(settings) ? pendingKeys(set).length > 0 : successor(set) !== undefined;
  return deletedAt === null && (replacementDue || settings.rotationPeriod !== null) && !hasNext;
}

/** When the first certificate expires, of those that would then still be in the JWKS. */
export function firstCertificateEnd(set: KeySet): number | undefined {
  const ends = publishedKeys(set).flatMap(({ certificate, publishedUntil }) =>
    certificate && certificate.notAfter < (publishedUntil ?? Infinity) ? certificate.notAfter : [],
  );
  return ends.length > 0 ? Math.min(...ends) : undefined;
}

/** Counted from a final key's last change, not its published_until: downtime must not use up destroy_after. */
export function destructionAt({ destroyAfter }: Settings, key: Pick<Key, 'updatedAt'>): number {
  return key.updatedAt + destroyAfter * 1000;
}

export function dueForDestruction(set: KeySet, now: number): Key[] {
  return set.keys.filter(
    (key) => destructionAt(set.settings, key) <= now && !isPublished(key) && !key.adopted && !key.destroyedAt,
  );
}

/** Until when time alone makes nothing more due in the set. Every time that the rules wait for must be among these. */
export function nextDeadline(set: KeySet, moment: Moment): number {
  const times = set.keys.flatMap((key) => [
    readyAt(set, key, moment),
    key.publishedUntil ?? 0,
    destructionAt(set.settings, key),
  ]);
  return Math.min(...[...times, periodEnd(set) ?? 0].filter((time) => time > moment.now));
}
