import { KeyturnError } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import { checkClaimValues, checkRegistered } from '../core/jwt/claim-values.js';
import { parseClaims, segmentBytes } from '../core/jwt/claims.js';

/** A JWT that is well formed. Nothing in it can be believed yet. */
export interface UnverifiedJwt {
  alg: string;
  kid: string | undefined;
  claims: JsonObject;
  signingInput: string;
  signature: Buffer;
}

/** Over twice the largest that Keyturn signs. */
const MAX_JWT_LENGTH = 512 * 1024;
const UTF8 = new TextDecoder('utf-8', { fatal: true });

/** Undefined unless it is a compact JWS of claims, under the rules for those that Keyturn signs. */
export function readJwt(token: string): UnverifiedJwt | undefined {
  const segments = token.length > MAX_JWT_LENGTH ? [] : token.trim().split('.', 4);
  const [first, second, third] = segments.map(segmentBytes);
  if (segments.length !== 3 || !first || !second || !third) return undefined;
  try {
    const { alg, kid, crit } = parseClaims('the header', UTF8.decode(first));
    const claims = parseClaims('the claims', UTF8.decode(second));
    checkClaimValues(claims);
    checkRegistered(claims);
    if (typeof alg !== 'string' || (kid !== undefined && typeof kid !== 'string') || crit !== undefined)
      return undefined;
    return { alg, kid, claims, signingInput: segments.slice(0, 2).join('.'), signature: third };
  } catch (error) {
    // The decoder throws a TypeError.
    if (error instanceof KeyturnError || error instanceof TypeError) return undefined;
    throw error;
  }
}
