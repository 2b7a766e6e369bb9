import { checkClaimValues, lookAlikeOf } from './claim-values.js';
import { checkDuration, formatDuration } from './duration.js';
import { invalid } from './errors.js';
import { isJsonObject, merged, parseJson, type JsonObject } from './json.js';
import { MAX_CLAIMS_BYTES } from './limits.js';
import { denied, enforceClaims, type Policy } from './policy.js';
import type { Settings } from './settings.js';
import { quote } from './text.js';

declare const checked: unique symbol;

/** Claims that have passed every rule, with the very text to sign. Only this module makes one. */
export interface Payload {
  readonly [checked]: true;
  readonly claims: JsonObject;
  readonly exp: number;
  /** The JWT's second segment. */
  readonly segment: string;
}

export interface ClaimRules {
  settings: Settings;
  policy: Policy | null;
  now: number;
  newJti(): string;
}

/** How far ahead a caller's clock may run, in seconds, before its `iat` is refused. */
const IAT_SKEW = 300;

function checkSize(bytes: number): void {
  if (bytes > MAX_CLAIMS_BYTES) {
    throw invalid(`the claims take ${bytes} bytes, over the limit of ${MAX_CLAIMS_BYTES} (64 KiB)`);
  }
}

export function parseClaims(what: string, text: string): JsonObject {
  const claims = parseJson(what, text);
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
  if (iat !== undefined && iat > Math.max(exp, now + IAT_SKEW)) throw invalid('claim "iat" is after "exp"');
  if (issuer !== null && iss !== issuer) {
    throw invalid(`claim "iss" must be the key set's issuer, ${quote(issuer)}`);
  }
  for (const guarded of issuer === null ? ['exp'] : ['exp', 'iss']) {
    const other = lookAlikeOf(guarded, claims);
    if (other !== undefined) throw invalid(`claim ${quote(other)} could be read as "${guarded}"; rename it`);
  }
  return exp;
}

/** Adds what the claims lack and applies every rule. `ttl` is in seconds. */
export function preparePayload(given: JsonObject, ttl: number | undefined, rules: ClaimRules): Payload {
  const { settings, policy } = rules;
  checkClaimValues(given);
  const claims = policy ? enforceClaims(policy, given) : merged(given);
  const now = Math.floor(rules.now / 1000);
  if (ttl !== undefined) {
    if (claims.exp !== undefined) throw invalid('give either ttl or the claim "exp", not both');
    checkLifetime('ttl', checkDuration('ttl', ttl), rules);
  }
  if (settings.issuer !== null) claims.iss ??= settings.issuer;
  claims.iat ??= now;
  claims.exp ??= now + (ttl ?? Math.min(settings.defaultTtl, policy?.maxTtl ?? Infinity));
  claims.jti ??= rules.newJti();

  const exp = checkComplete(claims, rules);
  const bytes = Buffer.from(JSON.stringify(claims));
  // The limit is on what the caller sent, so it does not move with the set's issuer.
  if (bytes.length > MAX_CLAIMS_BYTES) checkSize(Buffer.byteLength(JSON.stringify(given)));
  return { claims, exp, segment: bytes.toString('base64url') } as Payload;
}

/** Applies the set's rules to a segment that must be signed exactly as it is. */
export function acceptPayload(segment: string, rules: ClaimRules & { policy: null }): Payload {
  const bytes = Buffer.from(segment, 'base64url');
  checkSize(bytes.length);
  const text = bytes.toString();
  if (Buffer.from(text).toString('base64url') !== segment || text.startsWith('\ufeff')) {
    throw invalid('claims must be UTF-8 JSON in unpadded base64url');
  }
  const claims = parseClaims('claims', text);
  checkClaimValues(claims);
  return { claims, exp: checkComplete(claims, rules), segment } as Payload;
}

/** The JWT's first segment. */
export function headerSegment(key: { algorithm: string; kid: string }, typ: string): string {
  if (!/^[\x21-\x7e][\x20-\x7e]{0,127}$/.test(typ)) {
    throw invalid(`typ ${quote(typ)} must be a media type of up to 128 ASCII characters, such as at+jwt`);
  }
  return Buffer.from(JSON.stringify({ alg: key.algorithm, kid: key.kid, typ })).toString('base64url');
}
