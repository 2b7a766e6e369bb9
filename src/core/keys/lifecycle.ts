import type { AlgorithmName } from './algorithms.js';
import type { Certificate } from './certificate.js';
import { rfc3339, type Moment } from '../clock.js';
import { failedPrecondition, invalid } from '../errors.js';
import { ktyFor } from './jwk.js';
import {
  activeKey,
  isPublished,
  lacksCertificate,
  publishedKeys,
  withKeys,
  type Key,
  type KeyPair,
  type KeySet,
} from './model.js';
import { sameJson } from '../json.js';
import { quote } from '../text.js';
import { afterSigning, firstServed, isEarly, readyAt, servedAnew, whileSigning } from './publication.js';
import type { Settings } from './settings.js';
import { heirAmong, successor } from './timing.js';

// What can be done to a key. Each function returns the next set or refuses.

export function checkRoom(set: KeySet): void {
  const { name, settings, replacementDue } = set;
  if (!replacementDue && publishedKeys(set).length >= settings.maxPublishedKeys) {
    throw failedPrecondition(
      `key set ${quote(name)} has reached max_published_keys (${settings.maxPublishedKeys}); ` +
        'raise it, revoke an unused key or wait for a retired one to expire',
    );
  }
}

export function addPending(set: KeySet, pair: KeyPair, { now }: Moment): KeySet {
  checkRoom(set);
  const key: Key = {
    ...pair,
    state: 'pending',
    createdAt: now,
    updatedAt: now,
    ...firstServed(now),
    requestedAt: null,
    activatedAt: null,
    retiredAt: null,
    destroyedAt: null,
    revocationReason: null,
  };
  return { ...set, keys: [...set.keys, key], jwksChangedAt: now };
}

function checkPublished(key: Key, verb: string): void {
  if (!isPublished(key)) {
    throw failedPrecondition(
      `key ${key.id} is ${key.state}, which is final, so it cannot be ${verb}; use another key`,
    );
  }
}

export function checkCanSign(key: Key, verb: string): void {
  checkPublished(key, verb);
  if (key.verifyOnly)
    throw failedPrecondition(
      `key ${key.id} only verifies: Keyturn lacks its private half, so it cannot be ${verb}`,
    );
}

export function checkCertified(settings: Settings, key: Key): void {
  if (!lacksCertificate(settings, key)) return;
  throw failedPrecondition(
    `key ${key.id} has no certificate, which certificate_headers needs; ` +
      'give it one with SetCertificate, or set certificate_subject and rotate',
  );
}

function checkActivatable(set: KeySet, key: Key): void {
  checkCanSign(key, 'activated');
  checkCertified(set.settings, key);
}

/** Refuses an activation, or returns the warning that goes with it, if any. */
export function checkActivation(set: KeySet, key: Key, moment: Moment, force: boolean): string | undefined {
  checkActivatable(set, key);
  if (!isEarly(set, key, moment)) return undefined;
  const risk =
    `key ${key.id} has been published for less than publish_delay, ` +
    `so verifiers may reject its JWTs until ${rfc3339(readyAt(set, key, moment))}`;
  // Rotate never goes back to a retired key.
  const advice = key.state === 'pending' ? `${risk}; Rotate waits for them` : risk;
  if (set.settings.strictActivation && !force) {
    throw failedPrecondition(`${advice}. The set has strict_activation, so wait, or pass force`);
  }
  return advice;
}

function retirement(set: KeySet, key: Key, moment: Moment): Partial<Key> {
  return {
    state: 'retired',
    retiredAt: moment.now,
    updatedAt: moment.now,
    ...afterSigning(set, key, moment),
  };
}

/** Publishes a key that has signed elsewhere, only for as long as its JWTs may live, or `until` then. */
export function addRetired(set: KeySet, pair: KeyPair, moment: Moment, until?: number): KeySet {
  if (until !== undefined && until <= moment.now) throw invalid('published_until must be in the future');
  return withKeys(addPending(set, pair, moment), (key) =>
    key.id === pair.id
      ? { ...retirement(set, key, moment), ...(until && { publishedUntil: until }) }
      : undefined,
  );
}

/** The warning for an activation that passes over an adopted key, which is then most likely a former one. */
export function passedOverWarning(set: KeySet, target: Key): string | undefined {
  const earlier = set.keys.slice(0, set.keys.indexOf(target));
  const passed = earlier.find((key) => key.adopted && key.state === 'pending');
  return (
    passed &&
    `the adopted key ${passed.id} is still pending, so a rotation would make it sign; ` +
      'if it is a former key, revoke it once its JWTs have expired'
  );
}

/** The warning for a change to that algorithm. Waiting does not help a verifier that accepts only the old one. */
export function algorithmWarning(set: KeySet, algorithm: AlgorithmName): string | undefined {
  const old = activeKey(set)?.algorithm ?? algorithm;
  if (old === algorithm) return undefined;
  return `the algorithm changes from ${old} to ${algorithm}; verifiers that accept only ${old} will reject the new JWTs`;
}

/** The warning for a key of that algorithm, if it is the first of its `kty` in a JWKS that has others. */
export function newTypeWarning(set: KeySet, algorithm: AlgorithmName, keyId?: string): string | undefined {
  const kty = ktyFor(algorithm);
  const others = new Set(publishedKeys(set).flatMap((key) => (key.id === keyId ? [] : key.publicKey.kty)));
  if (others.size === 0 || others.has(kty)) return undefined;
  return (
    `a key of type ${kty} joins ${[...others].join(' and ')} keys in key set ${quote(set.name)}; ` +
    `a verifier that does not know ${kty} may reject the whole JWKS, so try yours first with a set of its own`
  );
}

export function activate(set: KeySet, target: Key, moment: Moment): KeySet {
  checkActivatable(set, target);
  if (target.state === 'active') return set;
  const { now } = moment;
  const next = withKeys(set, (key) => {
    if (key.id === target.id) {
      const times = { activatedAt: now, updatedAt: now, requestedAt: null, retiredAt: null };
      return { state: 'active', ...times, ...whileSigning(key, set.settings) };
    }
    if (key.state === 'active') return retirement(set, key, moment);
    // Any activation answers a waiting Rotate. A second one right behind it would undo an operator's choice.
    return key.requestedAt === null ? undefined : { requestedAt: null, updatedAt: now };
  });
  return { ...next, replacementDue: false };
}

/** Makes a pending key the one that the next rotation activates, as soon as it is ready. */
export function requestRotation(set: KeySet, id: string, { now }: Moment): KeySet {
  return withKeys(set, (key) => {
    if (key.id === id) checkActivatable(set, key);
    if ((key.id === id) === (key.requestedAt !== null)) return undefined;
    return { requestedAt: key.id === id ? now : null, updatedAt: now };
  });
}

export function revoke(
  set: KeySet,
  target: Key,
  moment: Moment,
  why: string | null,
  replace: boolean,
): KeySet {
  if (target.state === 'revoked') throw failedPrecondition(`key ${target.id} is revoked already`);
  checkPublished(target, 'revoked');
  const { now } = moment;
  const wasActive = target.state === 'active';
  const final: Partial<Key> = {
    state: 'revoked',
    updatedAt: now,
    publishedUntil: now,
    retiredAt: wasActive ? now : target.retiredAt,
    requestedAt: null,
    revocationReason: why,
  };
  const next = {
    ...withKeys(set, (key) => (key.id === target.id ? final : undefined)),
    jwksChangedAt: now,
    replacementDue: wasActive ? replace : set.replacementDue,
  };
  const heir = heirAmong(set.settings, next.keys);
  return next.replacementDue && heir ? activate(next, heir, moment) : next;
}

/** The warning for a revocation with skip_replacement, after which a key will take over all the same. */
export function takeoverWarning(set: KeySet): string | undefined {
  if (activeKey(set)) return undefined;
  const start = 'a key will take over despite skip_replacement, because';
  if (set.replacementDue)
    return `${start} one is owed for an earlier revocation; revoke it too, or delete the set`;
  if (set.settings.rotationPeriod !== null) return `${start} rotation_period is on; turn it off`;
  const next = successor(set);
  return next?.requestedAt == null ? undefined : `${start} Rotate has chosen key ${next.id}; revoke it too`;
}

export function setCertificate(set: KeySet, target: Key, certificate: Certificate, { now }: Moment): KeySet {
  checkPublished(target, 'given a certificate');
  if (sameJson(target.certificate?.members.x5c, certificate.members.x5c)) return set;
  // Verifiers may pick a key by the certificate that a header names.
  const wait = set.settings.certificateHeaders.length > 0 && servedAnew(now);
  const next = withKeys(set, (key) =>
    key.id === target.id ? { certificate, updatedAt: now, ...wait } : undefined,
  );
  return { ...next, jwksChangedAt: now };
}

export function markDestroyed(set: KeySet, id: string, { now }: Moment): KeySet {
  return withKeys(set, (key) =>
    key.id === id && key.destroyedAt === null ? { destroyedAt: now, updatedAt: now } : undefined,
  );
}
