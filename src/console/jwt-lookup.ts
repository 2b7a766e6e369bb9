import type { JwtPage, Key, KeySet, RecordedJwt } from '../api/resources.js';
import { MAX_PER_PAGE } from '../core/limits.js';
import type { Api } from './api.js';
import { h, say } from './dom.js';
import type { Finding } from './jwt-findings.js';
import { timeIn, type Jwt } from './jwt.js';
import { lengthOf, timeOf } from './time.js';
import { absolute } from './widgets.js';

/** Sends the JWT's jti and the hash of its signing input, from which nobody can make the JWT. */
export async function rowsOf(api: Api, { signed, claims }: Jwt): Promise<RecordedJwt[]> {
  if (!isSecureContext) throw new Error('Browsers offer SHA-256 only over HTTPS.');
  const digest = new Uint8Array(await crypto.subtle.digest('SHA-256', signed));
  const page = await api.get<JwtPage>('jwts', {
    'filter[sha256]': Array.from(digest, (byte) => byte.toString(16).padStart(2, '0')).join(''),
    'filter[jti]': typeof claims.jti === 'string' ? claims.jti : '',
    per_page: MAX_PER_PAGE,
  });
  return page.data;
}

function aboutAbsence({ claims }: Jwt, key: Key | undefined, set: KeySet | undefined, now: number): Finding {
  const none = 'The ledger has no row for it';
  const exp = timeIn(claims.exp) ?? Infinity;
  if (!key || !set) return ['warn', `${none}.`];
  if (key.verify_only) return ['warn', `${none}, as its key only verifies.`];
  if (!set.record_jwts) return ['warn', `${none}, as its key set does not record.`];
  if (exp + lengthOf(set.record_retention) <= now)
    return ['warn', `${none}, but any would have been pruned.`];
  if (exp <= (timeOf(key.unrecorded_until) ?? 0))
    return ['warn', `${none}, but it may have been signed before recording began.`];
  if (exp <= now && !key.unrecorded_until)
    return ['warn', `${none}: it is older than the ledger or forged, or the row was lost in a restore.`];
  return ['bad', `${none}: it is forged, or the row was lost in a restore.`];
}

/** `rows` come newest first. */
export function aboutRows(
  jwt: Jwt,
  rows: RecordedJwt[],
  key: Key | undefined,
  sets: KeySet[],
  now: number,
): Finding {
  const row = rows.find(({ revoked_at }) => revoked_at) ?? rows.at(-1);
  const set = sets.find(({ name }) => name === key?.key_set);
  if (!row) return aboutAbsence(jwt, key, set, now);
  const issued = say`Keyturn issued it to ${h('bdi', {}, row.client)} at ${absolute(Date.parse(row.created_at))}`;
  if (row.revoked_at)
    return ['bad', say`${issued}, and it was revoked at ${absolute(Date.parse(row.revoked_at))}.`];
  // A row has no signature.
  return key ? ['good', say`${issued}.`] : ['warn', say`${issued}, but perhaps with another signature.`];
}
