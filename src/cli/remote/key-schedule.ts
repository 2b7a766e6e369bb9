import type { Key, KeySet } from '../../api/resources.js';
import { destructionOf, heirOf, waitsForCertificate } from '../../api/rules.js';
import { quote } from '../../core/text.js';
import { adminPath, type Api } from './api.js';
import { showWhen } from './format.js';
import { keysIn } from './key-lookup.js';

// What will happen to a key, in words. The times are the server's.

export interface Schedule {
  now: number;
  set: KeySet;
  /** Oldest first. */
  pending: Key[];
}

export async function scheduleOf(api: Api, keySet: string): Promise<Schedule> {
  const [now, { body: set }, pending] = await Promise.all([
    api.now(),
    api.get<KeySet>(adminPath('key-sets', keySet)),
    keysIn(api, keySet, 'PENDING'),
  ]);
  return { now, set, pending };
}

/** When verifiers will have the key, if that is still to come. */
function notReadyUntil({ ready_at: readyAt }: Key, now: number): string | undefined {
  return readyAt !== undefined && Date.parse(readyAt) > now ? showWhen(readyAt, now) : undefined;
}

export function nextEvent(key: Key, { now, set, pending }: Schedule): string {
  const planned = (event: string, time: string | number): string =>
    `${event}${new Date(time).getTime() > now ? '' : ': due'} ${showWhen(time, now)}`;
  if (key.state === 'PENDING') {
    if (waitsForCertificate(set, key)) return 'needs a certificate before it can sign';
    if (key.activate_at) return planned('starts signing', key.activate_at);
    const ready = notReadyUntil(key, now);
    return ready ? `safe to activate ${ready}` : 'safe to activate now';
  }
  if (key.state === 'ACTIVE') {
    const rotation = pending.find((other) => other.activate_at)?.activate_at;
    return rotation ? planned('retires', rotation) : 'signs until another key is activated';
  }
  if (key.state === 'RETIRED') return planned('leaves the JWKS', key.published_until ?? '');
  if (key.verify_only) return 'nothing: it had no private key here';
  if (key.adopted) return 'nothing: an adopted private key is kept';
  if (key.destroyed_at) return 'nothing: the private key is destroyed';
  return planned('loses its private key', destructionOf(set, key));
}

/** Undefined where an activation is safe. */
export async function activationRisk(api: Api, key: Key): Promise<string | undefined> {
  const ready = notReadyUntil(key, await api.now());
  if (!ready || (await keysIn(api, key.key_set, 'ACTIVE')).length === 0) return undefined;
  return (
    `Verifiers may not have key ${quote(key.kid)} yet, and may reject its JWTs. ` +
    `It is safe to activate ${ready}${key.state === 'PENDING' ? '; "keyturn keys rotate" waits for that' : ''}.`
  );
}

/** Undefined for a final key, which the server refuses to revoke. */
export async function revocationRisk(api: Api, key: Key, replace: boolean): Promise<string | undefined> {
  const start = `Key ${quote(key.kid)} of key set ${quote(key.key_set)} will leave the JWKS for good.`;
  const rejected = 'Verifiers will reject its JWTs as their caches refresh.';
  if (key.state === 'PENDING' && key.adopted)
    return `${start} It was adopted, so it may have signed elsewhere. ${rejected}`;
  if (key.state === 'PENDING') return `${start} It has signed nothing.`;
  if (key.state !== 'ACTIVE') return key.state === 'RETIRED' ? `${start} ${rejected}` : undefined;
  if (!replace) return `${start} ${rejected} No key takes over at once, so the set stops signing.`;
  const { now, set, pending } = await scheduleOf(api, key.key_set);
  const heir = heirOf(set, pending);
  if (!heir && waitsForCertificate(set))
    return `${start} ${rejected} No pending key has a certificate, so the set stops signing.`;
  const doubt = !heir || notReadyUntil(heir, now) ? ', which verifiers may not have yet,' : '';
  return `${start} ${rejected} ${heir ? `Key ${quote(heir.kid)}` : 'A new key'}${doubt} takes over at once.`;
}
