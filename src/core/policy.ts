import { checkClaimValues, lookAlikeOf } from './claim-values.js';
import { checkDuration } from './duration.js';
import { KeyturnError, invalid } from './errors.js';
import { merged, sameJson, type Json, type JsonObject } from './json.js';
import { MAX_CLAIMS_BYTES } from './limits.js';
import { checkSetName } from './settings.js';
import { checkName, quote } from './text.js';

/** What a client may sign. An empty list limits nothing. */
export interface Policy {
  keySets: string[];
  audiences: string[];
  subjects: string[];
  maxTtl: number | null;
  fixedClaims: JsonObject;
  rateLimit: number | null;
}

export const NO_LIMITS: Policy = {
  keySets: [],
  audiences: [],
  subjects: [],
  maxTtl: null,
  fixedClaims: {},
  rateLimit: null,
};

const MAX_PATTERNS = 1000;
const CLAIMS_OF_ONE_JWT = ['exp', 'iat', 'nbf', 'jti'];

export function denied(message: string): KeyturnError {
  return new KeyturnError('permission_denied', message);
}

function matches(patterns: string[], value: Json): boolean {
  return (
    typeof value === 'string' &&
    patterns.some((pattern) =>
      pattern.endsWith('*') ? value.startsWith(pattern.slice(0, -1)) : value === pattern,
    )
  );
}

function checkPatterns(field: string, patterns: string[]): void {
  if (patterns.length > MAX_PATTERNS) throw invalid(`${field} has more than ${MAX_PATTERNS} entries`);
  for (const pattern of patterns) {
    if (checkName(`an entry of ${field}`, pattern, 1024).slice(0, -1).includes('*')) {
      throw invalid(
        `${field} entry ${quote(pattern)} has a * before its end; only a trailing * is a wildcard`,
      );
    }
  }
}

function refuseLookAlike(claim: string, claims: JsonObject): void {
  const other = lookAlikeOf(claim, claims);
  if (other !== undefined) {
    throw denied(
      `claim ${quote(other)} could be read as ${quote(claim)}, which this client's policy restricts`,
    );
  }
}

function restrict(claim: 'aud' | 'sub', patterns: string[], claims: JsonObject): void {
  if (patterns.length === 0) return;
  const given = claims[claim] ?? [];
  const values = Array.isArray(given) ? given : [given];
  if (values.length === 0)
    throw denied(`claim "${claim}" is missing or empty, and this client's policy requires it`);
  for (const value of values) {
    if (!matches(patterns, value)) {
      throw denied(
        `claim "${claim}" is ${quote(value as string)}, which this client's policy does not allow`,
      );
    }
  }
  refuseLookAlike(claim, claims);
}

/** Refuses a policy that is malformed, or that no JWT could meet. */
export function checkPolicy(policy: Policy): Policy {
  checkPatterns('policy.key_sets', policy.keySets);
  for (const pattern of policy.keySets) if (pattern !== '*') checkSetName(pattern.replace(/\*$/, ''));
  checkPatterns('policy.audiences', policy.audiences);
  checkPatterns('policy.subjects', policy.subjects);
  if (policy.maxTtl !== null) checkDuration('policy.max_ttl', policy.maxTtl);
  if (policy.rateLimit !== null && !(policy.rateLimit > 0 && policy.rateLimit <= 1e9)) {
    throw invalid('policy.rate_limit must be a positive number of JWTs a second, or null for no limit');
  }

  const fixed = policy.fixedClaims;
  checkClaimValues(fixed);
  if (Buffer.byteLength(JSON.stringify(fixed)) > MAX_CLAIMS_BYTES) {
    throw invalid(`policy.fixed_claims is larger than ${MAX_CLAIMS_BYTES} bytes`);
  }
  const varying = CLAIMS_OF_ONE_JWT.find((claim) => Object.hasOwn(fixed, claim));
  if (varying) throw invalid(`policy.fixed_claims cannot fix "${varying}", which differs in every JWT`);
  try {
    if (fixed.aud !== undefined) restrict('aud', policy.audiences, fixed);
    if (fixed.sub !== undefined) restrict('sub', policy.subjects, fixed);
  } catch (error) {
    throw invalid(`policy.fixed_claims contradicts the policy: ${(error as KeyturnError).message}`);
  }
  return policy;
}

export function enforceKeySet(policy: Policy | null, name: string): void {
  if (policy && policy.keySets.length > 0 && !matches(policy.keySets, name)) {
    throw denied(`this client's policy does not allow the key set ${quote(name)}`);
  }
}

/** Returns the claims with the policy's fixed ones added, or refuses them. Their types are already checked. */
export function enforceClaims(policy: Policy, given: JsonObject): JsonObject {
  const claims = merged(given, policy.fixedClaims);
  for (const [claim, value] of Object.entries(policy.fixedClaims)) {
    if (Object.hasOwn(given, claim) && !sameJson(given[claim], value)) {
      throw denied(`claim ${quote(claim)} is fixed by this client's policy; leave it out`);
    }
    refuseLookAlike(claim, given);
  }
  restrict('aud', policy.audiences, claims);
  restrict('sub', policy.subjects, claims);
  return claims;
}
