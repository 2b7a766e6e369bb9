import type { AlgorithmName } from './algorithms.js';
import { rfc3339 } from './clock.js';
import { conflict } from './errors.js';
import {
  activeKey,
  isPublished,
  publishedKeys,
  withKeys,
  withSet,
  type Key,
  type KeyPair,
  type Ring,
} from './ring.js';
import { quote } from './text.js';
import { isEarly, readyAt, successor, type Moment } from './timing.js';

// What can be done to a key. Each function returns the next ring or refuses.

export function checkRoom(ring: Ring): void {
  const { name, settings, replacementDue } = ring.set;
  if (!replacementDue && publishedKeys(ring).length >= settings.maxPublishedKeys) {
    throw conflict(
      `key set ${quote(name)} has reached max_published_keys (${settings.maxPublishedKeys}); ` +
        'raise it, revoke an unused key or wait for a retired one to expire',
    );
  }
}

export function publish(ring: Ring, pair: KeyPair, { now }: Moment): Ring {
  checkRoom(ring);
  const key: Key = {
    ...pair,
    state: 'pending',
    createdAt: now,
    updatedAt: now,
    servedSince: now,
    seenAt: now,
    requestedAt: null,
    activatedAt: null,
    retiredAt: null,
    publishedUntil: null,
    destroyedAt: null,
    longestTtl: 0,
    revocationReason: null,
  };
  return withSet({ ...ring, keys: [...ring.keys, key] }, { jwksChangedAt: now });
}

function checkPublished(key: Key, verb: string): void {
  if (!isPublished(key)) {
    throw conflict(`key ${key.id} is ${key.state}, which is final, so it cannot be ${verb}; use another key`);
  }
}

/** Refuses an activation, or returns the warning that goes with it, if any. */
export function checkActivation(ring: Ring, key: Key, moment: Moment, force: boolean): string | undefined {
  checkPublished(key, 'activated');
  if (!isEarly(ring, key, moment)) return undefined;
  const risk =
    `key ${key.id} has been published for less than publish_delay, ` +
    `so verifiers may reject its JWTs until ${rfc3339(readyAt(ring, key, moment))}`;
  // Rotate never goes back to a retired key.
  const advice = key.state === 'pending' ? `${risk}; Rotate waits for them` : risk;
  if (ring.set.settings.strictActivation && !force) {
    throw conflict(`${advice}. The set has strict_activation, so wait, or pass force`);
  }
  return advice;
}

function retirement({ set }: Ring, longestTtl: number, { now, staleness }: Moment): Partial<Key> {
  const publishedUntil = now + (longestTtl + set.settings.expiryMargin) * 1000 + staleness;
  return { state: 'retired', retiredAt: now, updatedAt: now, publishedUntil, longestTtl };
}

/** Publishes a key that has signed elsewhere, only for as long as its JWTs may live. */
export function publishRetired(ring: Ring, pair: KeyPair, moment: Moment): Ring {
  return withKeys(publish(ring, pair, moment), (key) =>
    key.id === pair.id ? retirement(ring, ring.set.settings.maxTtl, moment) : undefined,
  );
}

/** The warning for an activation that passes over an adopted key, which is then most likely a former one. */
export function passedOverWarning(ring: Ring, target: Key): string | undefined {
  const earlier = ring.keys.slice(0, ring.keys.indexOf(target));
  const passed = earlier.find((key) => key.adopted && key.state === 'pending');
  return (
    passed &&
    `the adopted key ${passed.id} is still pending, so a rotation would make it sign; ` +
      'if it is a former key, revoke it once its JWTs have expired'
  );
}

/** The warning for a change to that algorithm. Waiting does not help a verifier that accepts only the old one. */
export function algorithmWarning(ring: Ring, algorithm: AlgorithmName): string | undefined {
  const old = activeKey(ring)?.algorithm ?? algorithm;
  if (old === algorithm) return undefined;
  return `the algorithm changes from ${old} to ${algorithm}; verifiers that accept only ${old} will reject the new JWTs`;
}

export function activate(ring: Ring, target: Key, moment: Moment): Ring {
  checkPublished(target, 'activated');
  if (target.state === 'active') return ring;
  const { now } = moment;
  const { maxTtl } = ring.set.settings;
  const next = withKeys(ring, (key) => {
    if (key.id === target.id) {
      const longestTtl = Math.max(key.longestTtl, maxTtl);
      const cleared = { requestedAt: null, retiredAt: null, publishedUntil: null };
      return { state: 'active', activatedAt: now, updatedAt: now, longestTtl, ...cleared };
    }
    if (key.state === 'active') return retirement(ring, key.longestTtl, moment);
    // Any activation answers a waiting Rotate. A second one right behind it would undo an operator's choice.
    return key.requestedAt === null ? undefined : { requestedAt: null, updatedAt: now };
  });
  return withSet(next, { replacementDue: false });
}

/** Makes a pending key the one that the next rotation activates, as soon as it is ready. */
export function requestRotation(ring: Ring, id: string, { now }: Moment): Ring {
  return withKeys(ring, (key) => {
    if ((key.id === id) === (key.requestedAt !== null)) return undefined;
    return { requestedAt: key.id === id ? now : null, updatedAt: now };
  });
}

export function revoke(ring: Ring, target: Key, moment: Moment, why: string | null, replace: boolean): Ring {
  if (target.state === 'revoked') throw conflict(`key ${target.id} is revoked already`);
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
  const next = withSet(
    withKeys(ring, (key) => (key.id === target.id ? final : undefined)),
    { jwksChangedAt: now, replacementDue: wasActive ? replace : ring.set.replacementDue },
  );
  // The oldest pending key is the one that most verifiers have, whichever one Rotate chose.
  const heir = next.keys.find((key) => key.state === 'pending');
  return next.set.replacementDue && heir ? activate(next, heir, moment) : next;
}

/** The warning for a revocation with skip_replacement, after which a key will take over all the same. */
export function takeoverWarning(ring: Ring): string | undefined {
  if (activeKey(ring)) return undefined;
  const start = 'a key will take over despite skip_replacement, because';
  if (ring.set.replacementDue)
    return `${start} one is owed for an earlier revocation; revoke it too, or delete the set`;
  if (ring.set.settings.rotationPeriod !== null) return `${start} rotation_period is on; turn it off`;
  const next = successor(ring);
  return next?.requestedAt == null ? undefined : `${start} Rotate has chosen key ${next.id}; revoke it too`;
}

export function markDestroyed(ring: Ring, id: string, { now }: Moment): Ring {
  return withKeys(ring, (key) =>
    key.id === id && key.destroyedAt === null ? { destroyedAt: now, updatedAt: now } : undefined,
  );
}
