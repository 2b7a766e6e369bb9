import { checkClaimValues, isRegistered, lookAlikeAmong, lookAlikeOf } from '../jwt/claim-values.js';
import { checkDuration } from '../duration.js';
import { KeyturnError, denied, invalid } from '../errors.js';
import { sameJson, type Json, type JsonObject } from '../json.js';
import { MAX_CLAIMS_BYTES } from '../limits.js';
import { checkSetName } from '../keys/settings.js';
import { quote } from '../text.js';
import { checkPatterns, matches } from './patterns.js';

/** What a client may sign. An empty list limits nothing. */
export interface Policy {
  keySets: string[];
  audiences: string[];
  subjects: string[];
  maxTtl: number | null;
  fixedClaims: JsonObject;
  rateLimit: number | null;
  allowedClaims: string[];
  claimValues: Record<string, string[]>;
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
};

const CLAIMS_OF_ONE_JWT = ['exp', 'iat', 'nbf', 'jti'];
/** As much as the largest list of audiences. */
const MAX_CLAIM_VALUES_BYTES = 1024 * 1024;
/** More than the space that OAuth names, since verifiers split a scope at whatever their language calls white. */
const WORD_BREAK = /[\s\p{Cc}]+/u;

function lookAlike(other: string, claim: string): KeyturnError {
  return denied(
    `claim ${quote(other)} could be read as ${quote(claim)}, which this client's policy restricts`,
  );
}

function restrict(claim: 'aud' | 'sub', patterns: string[], claims: JsonObject): void {
  if (patterns.length === 0) return;
  const given = claims[claim] ?? [];
  const values = Array.isArray(given) ? given : [given];
  if (values.length === 0)
    throw denied(`claim "${claim}" is missing or empty, and this client's policy requires it`);
  for (const value of values) {
    if (!matches(patterns, value as string)) {
      throw denied(
        `claim "${claim}" is ${quote(value as string)}, which this client's policy does not allow`,
      );
    }
  }
  const other = lookAlikeOf(claim, claims);
  if (other !== undefined) throw lookAlike(other, claim);
}

function restrictValue(claim: string, patterns: string[], given: Json): void {
  for (const value of Array.isArray(given) ? given : [given]) {
    if (typeof value !== 'string')
      throw denied(`this client's policy allows only strings in claim ${quote(claim)}`);
    const words = claim === 'scope' ? value.split(WORD_BREAK).filter(Boolean) : [value];
    const other = words.find((word) => !matches(patterns, word));
    if (other !== undefined)
      throw denied(`claim ${quote(claim)} holds ${quote(other)}, which this client's policy does not allow`);
  }
}

/** One pass over the claims, however many names the policy has. */
function restrictEach({ allowedClaims, claimValues, fixedClaims }: Policy, claims: JsonObject): void {
  for (const claim of Object.keys(claims)) {
    const isFree = allowedClaims.length === 0 || isRegistered(claim) || Object.hasOwn(fixedClaims, claim);
    if (!isFree && !matches(allowedClaims, claim))
      throw denied(`claim ${quote(claim)} is not among this client's allowed_claims`);
    if (Object.hasOwn(claimValues, claim))
      restrictValue(claim, claimValues[claim] as string[], claims[claim] as Json);
  }
  const pair = lookAlikeAmong(claimValues, claims);
  if (pair) throw lookAlike(...pair);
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
export function checkPolicy(policy: Policy): Policy {
  checkPatterns('policy.key_sets', policy.keySets);
  for (const pattern of policy.keySets) if (pattern !== '*') checkSetName(pattern.replace(/\*$/, ''));
  checkPatterns('policy.audiences', policy.audiences);
  checkPatterns('policy.subjects', policy.subjects);
  checkPatterns('policy.allowed_claims', policy.allowedClaims);
  checkValueLists(policy.claimValues);
  if (policy.maxTtl !== null) checkDuration('policy.max_ttl', policy.maxTtl);
  if (policy.rateLimit !== null && !(policy.rateLimit > 0 && policy.rateLimit <= 1e9)) {
    throw invalid('policy.rate_limit must be a positive number of JWTs a second, or null for no limit');
  }

  const fixed = policy.fixedClaims;
  checkClaimValues(fixed);
  if (Buffer.byteLength(JSON.stringify(fixed)) > MAX_CLAIMS_BYTES) {
    throw invalid(`policy.fixed_claims is larger than ${MAX_CLAIMS_BYTES} bytes`);
  }
  for (const [field, claims] of Object.entries({ fixed_claims: fixed, claim_values: policy.claimValues })) {
    const varying = CLAIMS_OF_ONE_JWT.find((claim) => Object.hasOwn(claims, claim));
    if (varying) throw invalid(`policy.${field} cannot fix "${varying}", which differs in every JWT`);
  }
  try {
    if (fixed.aud !== undefined) restrict('aud', policy.audiences, fixed);
    if (fixed.sub !== undefined) restrict('sub', policy.subjects, fixed);
    restrictEach(policy, fixed);
  } catch (error) {
    throw invalid(`policy.fixed_claims contradicts the policy: ${(error as KeyturnError).message}`);
  }
  return policy;
}

export function allowsKeySet(policy: Policy | null, name: string): boolean {
  return !policy || policy.keySets.length === 0 || matches(policy.keySets, name);
}

export function enforceKeySet(policy: Policy | null, name: string): void {
  if (!allowsKeySet(policy, name)) {
    throw denied(`this client's policy does not allow the key set ${quote(name)}`);
  }
}

/** Refuses claims that the policy forbids, or that lack a fixed one. Their types are already checked. */
export function enforceClaims(policy: Policy, claims: JsonObject): void {
  for (const [claim, value] of Object.entries(policy.fixedClaims)) {
    if (!Object.hasOwn(claims, claim))
      throw denied(`claim ${quote(claim)} is missing, and this client's policy fixes it`);
    if (!sameJson(claims[claim], value))
      throw denied(`claim ${quote(claim)} is fixed by this client's policy to another value`);
  }
  const pair = lookAlikeAmong(policy.fixedClaims, claims);
  if (pair) throw lookAlike(...pair);
  restrict('aud', policy.audiences, claims);
  restrict('sub', policy.subjects, claims);
  restrictEach(policy, claims);
}

/** No limit on claims can hold in a `jws` set, so a client must have none, and must have been given the set by name. */
export function enforceAnyPayload(policy: Policy | null, keySet: string): void {
  // By what is left, so that a limit which is added later counts too.
  const isUnlimited = policy && sameJson({ ...policy, keySets: [], rateLimit: null }, { ...NO_LIMITS });
  if (isUnlimited && policy.keySets.includes(keySet)) return;
  throw denied(
    `key set ${quote(keySet)} has purpose jws, so it signs only for a client whose policy has that very name ` +
      'in key_sets, and no other limit but rate_limit',
  );
}

const texts = new WeakMap<Policy, string>();

function textOf(policy: Policy): string {
  let text = texts.get(policy);
  if (text === undefined) texts.set(policy, (text = JSON.stringify(policy)));
  return text;
}

/** By value, since a reading of the database makes new objects. */
export function samePolicy(a: Policy | null, b: Policy | null): boolean {
  return a === b || (a !== null && b !== null && textOf(a) === textOf(b));
}
