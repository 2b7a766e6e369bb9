import { checkClaimValues, checkRegistered } from '../jwt/claim-values.js';
import { checkTyp, mediaTypeOf } from '../jwt/typ.js';
import { checkDuration } from '../duration.js';
import { KeyturnError, denied, invalid } from '../errors.js';
import { sameJson, type JsonObject } from '../json.js';
import { MAX_CLAIMS_BYTES } from '../limits.js';
import { checkSetName } from '../keys/settings.js';
import { memoize } from '../memoize.js';
import { quote } from '../text.js';
import { WORD_BREAK, enforceOnFixed, type ClaimLimits } from './claim-limits.js';
import { checkPatterns, matches } from './patterns.js';

/** What a client may sign. An empty list limits nothing. */
export interface Policy extends ClaimLimits {
  keySets: string[];
  maxTtl: number | null;
  rateLimit: number | null;
  types: string[];
}

export const NO_LIMITS: Policy = {
  keySets: [],
  audiences: [],
  subjects: [],
  maxTtl: null,
  fixedClaims: {},
  rateLimit: null,
  allowedClaims: [],
  claimValues: {},
  types: [],
};

export const LIMITS = Object.keys(NO_LIMITS) as (keyof Policy)[];
/** These can hold where the payload is not read. */
const PAYLOAD_FREE: (keyof Policy)[] = ['keySets', 'rateLimit', 'types'];
const CLAIMS_OF_ONE_JWT = ['exp', 'iat', 'nbf', 'jti'];
/** As much as the largest list of audiences. */
const MAX_CLAIM_VALUES_BYTES = 1024 * 1024;

/** The limits that are set. */
export function limitsOf(policy: Policy | null): (keyof Policy)[] {
  return policy ? LIMITS.filter((limit) => !sameJson(policy[limit], NO_LIMITS[limit])) : [];
}

function checkValueLists(lists: JsonObject): void {
  checkPatterns('policy.claim_values', Object.keys(lists));
  for (const [claim, list] of Object.entries(lists)) {
    const field = `policy.claim_values[${quote(claim)}]`;
    if (claim.endsWith('*')) throw invalid(`${field} must name one claim, without a *`);
    if (!Array.isArray(list) || list.length === 0 || !list.every((entry) => typeof entry === 'string'))
      throw invalid(`${field} must be a list of strings, with at least one`);
    checkPatterns(field, list);
    if (claim === 'scope' && list.some((entry) => WORD_BREAK.test(entry)))
      throw invalid(`each entry of ${field} must be one word`);
  }
  if (Buffer.byteLength(JSON.stringify(lists)) > MAX_CLAIM_VALUES_BYTES)
    throw invalid(`policy.claim_values is larger than ${MAX_CLAIM_VALUES_BYTES} bytes`);
}

/** Refuses a policy that is malformed, or that no JWT could meet. */
export function checkPolicy(policy: Policy): void {
  checkPatterns('policy.key_sets', policy.keySets);
  for (const pattern of policy.keySets) if (pattern !== '*') checkSetName(pattern.replace(/\*$/, ''));
  checkPatterns('policy.audiences', policy.audiences);
  checkPatterns('policy.subjects', policy.subjects);
  checkPatterns('policy.allowed_claims', policy.allowedClaims);
  checkPatterns('policy.types', policy.types);
  for (const typ of policy.types) checkTyp(typ, 'policy.types entry');
  checkValueLists(policy.claimValues);
  if (policy.maxTtl !== null) checkDuration('policy.max_ttl', policy.maxTtl);
  if (policy.rateLimit !== null && !(policy.rateLimit > 0 && policy.rateLimit <= 1e9)) {
    throw invalid('policy.rate_limit must be a positive number of JWTs a second, or null for no limit');
  }

  const fixed = policy.fixedClaims;
  checkClaimValues(fixed);
  checkRegistered(fixed);
  if (Buffer.byteLength(JSON.stringify(fixed)) > MAX_CLAIMS_BYTES) {
    throw invalid(`policy.fixed_claims is larger than ${MAX_CLAIMS_BYTES} bytes`);
  }
  for (const [field, claims] of Object.entries({ fixed_claims: fixed, claim_values: policy.claimValues })) {
    const varying = CLAIMS_OF_ONE_JWT.find((claim) => Object.hasOwn(claims, claim));
    if (varying) throw invalid(`policy.${field} cannot fix "${varying}", which differs in every JWT`);
  }
  try {
    enforceOnFixed(policy);
  } catch (error) {
    throw invalid(`policy.fixed_claims contradicts the policy: ${(error as KeyturnError).message}`);
  }
}

export function allowsKeySet(policy: Policy | null, name: string): boolean {
  return !policy || policy.keySets.length === 0 || matches(policy.keySets, name);
}

export function enforceKeySet(policy: Policy | null, name: string): void {
  if (!allowsKeySet(policy, name)) {
    throw denied(`this client's policy does not allow the key set ${quote(name)}`);
  }
}

const mediaTypesOf = memoize((types: string[]) => types.map((typ) => (typ === '*' ? typ : mediaTypeOf(typ))));

/** A header without `typ` fits no limit: that is what most ID tokens have. */
export function enforceTyp(policy: Policy | null, typ: string | undefined): void {
  if (!policy || policy.types.length === 0) return;
  if (typ === undefined) throw denied('the header has no "typ", and this client\'s policy requires one');
  if (!matches(mediaTypesOf(policy.types), mediaTypeOf(typ)))
    throw denied(`typ is ${quote(typ)}, which is not among this client's types`);
}

/** No limit on claims can hold in a `jws` set, so a client must have none, and must have been given the set by name. */
export function enforceAnyPayload(policy: Policy | null, keySet: string): void {
  if (policy?.keySets.includes(keySet) && limitsOf(policy).every((limit) => PAYLOAD_FREE.includes(limit)))
    return;
  throw denied(
    `key set ${quote(keySet)} has purpose jws, so it signs only for a client whose policy has that very name ` +
      'in key_sets, and no other limit but rate_limit and types',
  );
}

const textOf = memoize((policy: Policy) => JSON.stringify(policy));

/** By value, since a reading of the database makes new objects. */
export function samePolicy(a: Policy | null, b: Policy | null): boolean {
  return a === b || (a !== null && b !== null && textOf(a) === textOf(b));
}
