import { NO_LIMITS, type Policy } from '../core/callers/policy.js';
import { sameJson, type Json } from '../core/json.js';
import { DEFAULT_SETTINGS, type Settings } from '../core/keys/settings.js';

// A replica of format 1 may still be running, and would ignore a limit that it does not know. So settings and policies
// are stored in two parts: what that replica reads, masked so that it signs nothing, and `newer`, which has the rest
// and the true values. Without a `newer` nothing is masked. Triggers keep that replica from spoiling a masked row.
// A member that neither part has is at its default, which makes the defaults part of the stored format.

interface Shape<Value> {
  defaults: Value;
  /** The members that format 1 has. */
  old: readonly (keyof Value & string)[];
  /** Whether one of those has a value that format 1 lacks. */
  hasNewValue?(value: Value): boolean;
  mask: Partial<Value>;
}

export const SETTINGS_SHAPE: Shape<Settings> = {
  defaults: DEFAULT_SETTINGS,
  old: [
    ...(['algorithm', 'rsaBits', 'issuer', 'defaultTtl', 'maxTtl', 'jwksMaxAge', 'publishDelay'] as const),
    ...(['expiryMargin', 'rotationPeriod', 'strictActivation', 'destroyAfter', 'maxPublishedKeys'] as const),
  ],
  hasNewValue: ({ algorithm }) => !/^([RPE]S(256|384|512)|EdDSA|Ed25519)$/.test(algorithm),
  // Every JWT lives longer than that.
  mask: { maxTtl: 0, rotationPeriod: null },
};

export const POLICY_SHAPE: Shape<Policy> = {
  defaults: NO_LIMITS,
  old: ['keySets', 'audiences', 'subjects', 'maxTtl', 'fixedClaims', 'rateLimit'],
  // No set can have that name.
  mask: { keySets: ['(needs a newer Keyturn)'] },
};

export function split<Value extends object>(
  value: Value,
  shape: Shape<Value>,
): { old: string; newer: string | null } {
  const { defaults, old, mask } = shape;
  const pick = (names: (keyof Value)[]): object =>
    Object.fromEntries(names.map((name) => [name, value[name]]));
  const unknown = (Object.keys(value) as (keyof Value & string)[]).filter(
    (name) => !old.includes(name) && !sameJson(value[name] as Json, defaults[name] as Json),
  );
  if (unknown.length === 0 && !shape.hasNewValue?.(value))
    return { old: JSON.stringify(pick([...old])), newer: null };
  return {
    old: JSON.stringify({ ...pick([...old]), ...mask }),
    newer: JSON.stringify(pick([...unknown, ...(Object.keys(mask) as (keyof Value)[])])),
  };
}

export function join<Value>(old: string, newer: string | null, { defaults }: Shape<Value>): Value {
  return {
    ...defaults,
    ...(JSON.parse(old) as Partial<Value>),
    ...(JSON.parse(newer ?? '{}') as Partial<Value>),
  };
}
