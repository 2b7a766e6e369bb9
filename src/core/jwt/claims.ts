import { CLAIMS_TOO_LARGE, checkClaimValues, checkRegistered, isRegistered } from './claim-values.js';
import { checkDuration, formatDuration } from '../duration.js';
import { denied, failedPrecondition, invalid } from '../errors.js';
import { isJsonObject, merged, parseJson, type JsonObject } from '../json.js';
import { MAX_CLAIMS_BYTES, MAX_CLAIMS_VALUES } from '../limits.js';
import { enforceClaims } from '../callers/claim-limits.js';
import type { Policy } from '../callers/policy.js';
import type { Settings } from '../keys/settings.js';
import { quote } from '../text.js';
import { findUnder } from './names.js';
import { checkSpelling, spell, type Stake } from './spelling.js';
import { checkTyp } from './typ.js';

declare const checked: unique symbol;

/** What is recorded of a JWT. The other claims are let go at once: parsed, they can take twenty times their text. */
export interface RecordedClaims {
  readonly jti?: string | undefined;
  readonly sub?: string | undefined;
  readonly aud?: string | string[] | undefined;
  readonly exp?: number | undefined;
  readonly iat?: number | undefined;
}

/** Is told what was asked for before the rules apply, for the log of a refusal. */
export interface Witness {
  asked: RecordedClaims | undefined;
}

/** Claims that have passed every rule, with the very text to sign. Only this module makes one. */
export interface Payload {
  readonly [checked]: true;
  readonly claims: RecordedClaims;
  /** Infinity for the payload of a `jws` set, which is not read. */
  readonly exp: number;
  /** The JWT's second segment. An unencoded payload has a character for each byte. */
  readonly segment: string;
  /** Whether Keyturn chose its `jti`, so that it repeats no earlier JWT. */
  readonly unique: boolean;
}

export interface ClaimRules {
  settings: Settings;
  policy: Policy | null;
  now: number;
  newJti(): string;
}

/** How far ahead a caller's clock may run, in seconds, before its `iat` is refused. */
export const IAT_SKEW = 300;
const VALUE_LIMIT = { most: MAX_CLAIMS_VALUES, refusal: CLAIMS_TOO_LARGE };

function checkSize(bytes: number, what = 'the claims'): void {
  if (bytes > MAX_CLAIMS_BYTES) {
    throw invalid(`${what} take ${bytes} bytes, over the limit of ${MAX_CLAIMS_BYTES} (64 KiB)`);
  }
}

export function checkClaimsSize(claims: JsonObject): void {
  checkSize(Buffer.byteLength(JSON.stringify(claims)));
}

export function parseClaims(what: string, text: string): JsonObject {
  const claims = parseJson(what, text, VALUE_LIMIT);
  if (!isJsonObject(claims)) throw invalid(`${what} must be a JSON object`);
  return claims;
}

function checkLifetime(what: string, lifetime: number, { settings, policy }: ClaimRules): void {
  const refusal = (owner: string, limit: number): string =>
    `${what} gives a lifetime of ${formatDuration(Math.ceil(lifetime))}, past ${owner} max_ttl of ${formatDuration(limit)}`;
  if (lifetime > settings.maxTtl) throw invalid(refusal("the key set's", settings.maxTtl));
  if (policy?.maxTtl && lifetime > policy.maxTtl) throw denied(refusal("this client's", policy.maxTtl));
}

/** The rules on complete claims. Returns `exp`. */
function checkComplete(claims: JsonObject, rules: ClaimRules): number {
  const { exp, nbf, iat, iss } = claims as { exp?: number; nbf?: number; iat?: number; iss?: string };
  const { issuer } = rules.settings;
  const now = rules.now / 1000;
  if (exp === undefined) throw invalid('claim "exp" is missing');
  if (exp <= now) throw invalid('claim "exp" is in the past');
  checkLifetime('claim "exp"', exp - now, rules);
  if (nbf !== undefined && nbf > exp)
    throw invalid('claim "nbf" is after "exp", so the JWT would never be valid');
  if (iat !== undefined && iat > now + IAT_SKEW)
    throw invalid(
      `claim "iat" is more than ${formatDuration(IAT_SKEW)} in the future; check the caller's clock`,
    );
  if (issuer !== null && iss !== issuer) {
    throw invalid(`claim "iss" must be the key set's issuer, ${quote(issuer)}`);
  }
  checkRegistered(claims);
  return exp;
}

/** Only claims that have been checked have these types. */
export function recordedClaimsOf({ jti, sub, aud, exp, iat }: JsonObject): RecordedClaims {
  return { jti, sub, aud, exp, iat } as RecordedClaims;
}

function payloadOf(claims: JsonObject, exp: number, segment: string, unique = false): Payload {
  return { claims: recordedClaimsOf(claims), exp, segment, unique } as Payload;
}

/** Verifiers must not take a `jws` set's signature to say that claims were checked. */
function checkPurpose({ settings }: ClaimRules): void {
  if (settings.purpose !== 'jwt')
    throw failedPrecondition('the key set has purpose jws, so it signs only through SignJws');
}

function fixesClaims(policy: Policy | null): boolean {
  return policy !== null && Object.keys(policy.fixedClaims).length > 0;
}

function stakesIn(claims: JsonObject, policy: Policy | null): (claim: string) => Stake {
  let limited: Set<string> | undefined;
  return (claim) => {
    if (policy && Object.hasOwn(policy.fixedClaims, claim)) return 'fixed';
    limited ??= new Set(policy ? findUnder(policy.claimValues, claims).map((found) => found.claim) : []);
    return isRegistered(claim) || limited.has(claim) ? 'checked' : undefined;
  };
}

/** For a `jws` set, once the caller is known to be allowed any payload. */
export function opaquePayload(segment: string): Payload {
  return payloadOf({}, Infinity, segment);
}

/** Adds what the claims lack and applies every rule. `ttl` is in seconds. */
export function preparePayload(given: JsonObject, ttl: number | undefined, rules: ClaimRules): Payload {
  const { settings, policy } = rules;
  checkPurpose(rules);
  // The caller's claims come first, and keep their values, for the policy to judge.
  const claims = fixesClaims(policy) ? merged(merged(given, policy?.fixedClaims), given) : merged(given);
  checkClaimValues(claims);
  if (settings.issuer !== null) claims.iss ??= settings.issuer;
  if (policy) enforceClaims(policy, claims);
  const now = Math.floor(rules.now / 1000);
  if (ttl !== undefined) {
    if (claims.exp !== undefined) throw invalid('give either ttl or the claim "exp", not both');
    checkLifetime('ttl', checkDuration('ttl', ttl), rules);
  }
  claims.iat ??= now;
  claims.exp ??= now + (ttl ?? Math.min(settings.defaultTtl, policy?.maxTtl ?? Infinity));
  const unique = claims.jti === undefined;
  claims.jti ??= rules.newJti();

  const exp = checkComplete(claims, rules);
  const bytes = Buffer.from(spell(claims, stakesIn(claims, policy)));
  // The limit leaves out what Keyturn adds, so it does not move with the set's issuer.
  if (bytes.length > MAX_CLAIMS_BYTES) {
    checkClaimsSize(given);
    const fixed = merged(given, policy?.fixedClaims);
    checkSize(Buffer.byteLength(JSON.stringify(fixed)), "with this client's fixed_claims, the claims");
  }
  return payloadOf(claims, exp, bytes.toString('base64url'), unique);
}

/** Undefined unless it is in its one spelling: Node's decoder passes over padding, stray characters and spare bits. */
export function segmentBytes(segment: string): Buffer | undefined {
  const bytes = Buffer.from(segment, 'base64url');
  return bytes.toString('base64url') === segment ? bytes : undefined;
}

/** The text of a segment that every verifier decodes alike. */
export function decodeSegment(what: string, segment: string): string {
  const text = Buffer.from(segment, 'base64url').toString();
  if (Buffer.from(text).toString('base64url') !== segment || text.startsWith('\ufeff')) {
    throw invalid(`${what} must be UTF-8 JSON in unpadded base64url`);
  }
  return text;
}

/** Applies every rule to a segment that must be signed exactly as it is. */
export function acceptPayload(segment: string, rules: ClaimRules, witness?: Witness): Payload {
  checkPurpose(rules);
  checkSize(Buffer.byteLength(segment, 'base64url'));
  const text = decodeSegment('claims', segment);
  const claims = parseClaims('claims', text);
  if (witness) witness.asked = recordedClaimsOf(claims);
  checkClaimValues(claims);
  if (rules.policy) enforceClaims(rules.policy, claims);
  const exp = checkComplete(claims, rules);
  checkSpelling(text, stakesIn(claims, rules.policy));
  return payloadOf(claims, exp, segment);
}

/** The JWT's first segment. */
export function headerSegment(
  key: { algorithm: string; kid: string },
  typ: string,
  more: object = {},
): string {
  checkTyp(typ);
  return Buffer.from(JSON.stringify({ alg: key.algorithm, kid: key.kid, typ, ...more })).toString(
    'base64url',
  );
}
