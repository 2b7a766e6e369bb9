import { newTypeWarning } from '../core/keys/lifecycle.js';
import { LARGE_JWKS_BYTES } from '../core/limits.js';
import type { Log } from '../core/log.js';
import { quote } from '../core/text.js';
import type { SetView } from './set-view.js';

export function sizeWarning({ jwks, set }: SetView): string | undefined {
  if (jwks.body.length <= LARGE_JWKS_BYTES) return undefined;
  return (
    `the JWKS of key set ${quote(set.name)} takes ${jwks.body.length} bytes, and some verifiers stop reading ` +
    `soon after ${LARGE_JWKS_BYTES}; revoke unused keys, or rotate less often`
  );
}

/** For keys that nobody asked for too, such as the next one after a change of the set's algorithm. */
function mixedWarning(old: SetView, { published }: SetView): string | undefined {
  const known = new Set(old.published.map(({ publicKey }) => publicKey.kty));
  const newcomer = published.find(({ publicKey }) => !known.has(publicKey.kty));
  return newcomer && newTypeWarning(old.set, newcomer.algorithm);
}

/** Logs what a change of a set may break, whichever replica made it. */
export function logWarnings(log: Log, old: SetView | undefined, view: SetView): void {
  const { name } = view.set;
  const large = view.published.length > (old?.published.length ?? 0) && sizeWarning(view);
  if (large) log.warn('jwks.large', { key_set: name, message: large });
  const mixed = old && mixedWarning(old, view);
  if (mixed) log.warn('jwks.mixed', { key_set: name, message: mixed });
  if (view.refusal && !old?.refusal)
    log.error('key_set.not_understood', { key_set: name, message: view.refusal });
}
