import type { JWTPayload } from 'jose';
import type { Scope } from '../../core/callers/clients.js';
import { denied, unauthenticated } from '../../core/errors.js';
import { printable, quote } from '../../core/text.js';
import type { Caller } from '../caller.js';
import { groupsIn, isLeftOut } from './groups.js';

export interface ScopeRules {
  /** Each is a claim's name, or a dotted path to a nested one. */
  scopeClaims: string[];
  /** Values of those claims, and the scope that each grants. */
  scopeMap: [value: string, scope: Scope][];
}

/** OpenID Connect's own limit. */
const LONGEST_SUBJECT = 255;

/** The person whom a verified JWT of the identity provider names. */
export function personOf(claims: JWTPayload, { scopeClaims, scopeMap }: ScopeRules): Caller {
  const { sub } = claims;
  // Cutting it short could give two people one name in the audit trail.
  if (typeof sub !== 'string' || sub === '' || sub.length > LONGEST_SUBJECT)
    throw unauthenticated(`the JWT's claim "sub" must be a string of 1 to ${LONGEST_SUBJECT} characters`);
  const groups = scopeClaims.flatMap((path) => groupsIn(claims, path));
  const scopes = [...new Set(scopeMap.filter(([value]) => groups.includes(value)).map(([, scope]) => scope))];
  const name = `oidc:${printable(sub)}`;
  if (scopes.length > 0) return { id: name, name, scopes, policy: null };
  const leftOut = scopeClaims.find((path) => isLeftOut(claims, path));
  throw denied(
    leftOut === undefined
      ? `no value of the JWT's claim ${scopeClaims.map(quote).join(' or ')} grants a scope`
      : `the provider left the claim ${quote(leftOut)} out of the JWT, as too long; have it send roles, or fewer groups`,
  );
}
