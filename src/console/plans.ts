import type { Key } from '../api/resources.js';
import { heirOf, isPublished, leastTailOf, waitsForCertificate } from '../api/rules.js';
import { say, type Child } from './dom.js';
import { activeKey, nextKey, readyAt, type Snapshot } from './snapshot.js';
import { formatLength, formatSetting, timeOf } from './time.js';
import { moment, shortKid } from './widgets.js';

// What each action will do to verifiers. A plan is plain data, so two of them can be compared.
// Decisions go by `snapshot.readAt`; `now` only words the times.

export type Action = { verb: 'Create' | 'Rotate' } | { verb: 'Activate' | 'Revoke'; id: string };

export interface Plan {
  /** The key acted on, as it stands. */
  subject?: Pick<Key, 'kid' | 'state'>;
  effects: Child[];
  /** How verifiers can come to reject JWTs. */
  danger?: Child;
  /** What the operator must agree to first. */
  consent?: string;
  /** Absent if there is nothing to do. */
  call?: { path: string; body: object };
}

function retirement(snapshot: Snapshot): Child {
  const active = activeKey(snapshot);
  const tail = formatLength(leastTailOf(snapshot.set));
  return (
    active &&
    say`${shortKid(active.kid)} then stops signing. It stays in the JWKS for at least ${tail}, so its JWTs verify until they expire.`
  );
}

function create(snapshot: Snapshot): Plan {
  const { name, publish_delay } = snapshot.set;
  return {
    effects: [
      'A new key is generated in the HSM and added to the JWKS.',
      `Verifiers learn of it as they refresh; the set allows them ${formatSetting(publish_delay)}.`,
      activeKey(snapshot)
        ? 'It does not sign until it is activated or a rotation takes it. No JWT is affected.'
        : 'The set has no active key. Activate this one to start signing.',
    ],
    call: { path: 'signing-keys', body: { key_set: name } },
  };
}

function rotate(snapshot: Snapshot, now: number): Plan {
  const { name, algorithm, publish_delay } = snapshot.set;
  const [next, delay] = [nextKey(snapshot), formatSetting(publish_delay)];
  if (!next && waitsForCertificate(snapshot.set))
    return {
      effects: [
        'No pending key has a certificate, which this set needs. Create a key, and set its certificate.',
      ],
    };
  let start: Child = `A new ${algorithm} key is added to the JWKS now. It starts signing ${delay} later, when verifiers have it.`;
  if (next) {
    const [kid, ready] = [shortKid(next.kid), readyAt(next)];
    if (ready > snapshot.readAt && timeOf(next.activate_at) === ready) {
      return { effects: [say`A rotation is under way: ${kid} starts signing at ${moment(ready, now)}.`] };
    }
    start =
      ready > snapshot.readAt
        ? say`${kid} starts signing at ${moment(ready, now)}, when verifiers have it.`
        : say`${kid} starts signing at once: it has been in the JWKS for more than ${delay}.`;
  }
  return {
    effects: [
      start,
      retirement(snapshot) ?? 'Until then the set cannot sign. To start sooner, activate a key instead.',
      `No verifier that refreshes its JWKS within ${delay} rejects a JWT.`,
    ],
    call: { path: 'signing-keys/rotate', body: { key_set: name } },
  };
}

function tooEarly(snapshot: Snapshot, key: Key, now: number): Child {
  return (
    readyAt(key) > snapshot.readAt &&
    say`Verifiers may not have the new signing key yet, and may reject its JWTs until ${moment(readyAt(key), now)}.`
  );
}

function activate(snapshot: Snapshot, key: Key, now: number): Plan {
  if (key.state === 'ACTIVE') return { effects: ['This key signs already.'] };
  if (waitsForCertificate(snapshot.set, key))
    return { effects: ['This key has no certificate, which the set’s headers need. Set one under Details.'] };
  const [active, next] = [activeKey(snapshot), nextKey(snapshot)];
  const early = tooEarly(snapshot, key, now);
  const risky = Boolean(active && early);
  const force = risky && snapshot.set.strict_activation;
  return {
    effects: [
      key.state === 'RETIRED'
        ? 'This key signs again, at once: a roll-back.'
        : 'This key starts signing at once.',
      retirement(snapshot) ?? 'No key signs at present, so none is retired.',
      next?.activate_at !== undefined &&
        next.id !== key.id &&
        say`${shortKid(next.kid)} no longer takes over at ${moment(Date.parse(next.activate_at), now)}. It stays pending.`,
      early
        ? !active && 'A verifier that has cached an earlier JWKS needs to refresh it.'
        : `This key has been in the JWKS for more than ${formatSetting(snapshot.set.publish_delay)}, so verifiers have it.`,
    ],
    danger: risky && [early, key.state === 'PENDING' && ' Rotate waits for them.'],
    ...(risky && {
      consent: force ? 'Accept that risk, and override strict_activation' : 'Accept that risk',
    }),
    call: { path: `signing-keys/${key.id}/activate`, body: { force } },
  };
}

function succession(snapshot: Snapshot, key: Key, now: number): Child {
  if (key.state !== 'ACTIVE') {
    return key.activate_at
      ? 'The rotation to this key is called off.'
      : 'The key that signs does not change.';
  }
  const heir = heirOf(snapshot.set, snapshot.keys);
  if (!heir && waitsForCertificate(snapshot.set))
    return 'No pending key has a certificate, so the set stops signing.';
  if (!heir) {
    return 'A new key is generated and signs at once. Verifiers reject its JWTs until they refresh the JWKS.';
  }
  return say`${shortKid(heir.kid)} takes over at once. ${tooEarly(snapshot, heir, now) || 'Verifiers have it.'}`;
}

function revoke(snapshot: Snapshot, key: Key, now: number): Plan {
  const cached = formatSetting(snapshot.set.jwks_max_age);
  // An adopted key may have signed elsewhere.
  const unused = key.state === 'PENDING' && !key.adopted;
  return {
    effects: [
      'This key leaves the JWKS at once. That cannot be undone.',
      `Verifiers trust it until they refresh: up to ${cached}, or longer if they ignore the cache header.`,
      succession(snapshot, key, now),
      unused && 'This key has never signed, so no JWT is affected.',
    ],
    ...(!unused && {
      danger: 'Verifiers will reject every JWT that this key has signed, even those that have not expired.',
      consent: 'Accept that its JWTs stop working',
    }),
    call: { path: `signing-keys/${key.id}/revoke`, body: {} },
  };
}

export function planFor(action: Action, snapshot: Snapshot, now: number): Plan {
  if (!('id' in action)) return action.verb === 'Create' ? create(snapshot) : rotate(snapshot, now);
  const key = snapshot.keys.find(({ id }) => id === action.id);
  const subject = key && { kid: key.kid, state: key.state };
  if (!key || !isPublished(key)) return { subject, effects: ['This key has left the JWKS for good.'] };
  return { subject, ...(action.verb === 'Activate' ? activate : revoke)(snapshot, key, now) };
}
