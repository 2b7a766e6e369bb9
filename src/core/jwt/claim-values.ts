import { invalid } from '../errors.js';
import type { Json, JsonObject } from '../json.js';
import { MAX_CLAIMS_BYTES, MAX_CLAIMS_DEPTH } from '../limits.js';
import { quote } from '../text.js';

const LAST_SECOND_OF_9999 = 253_402_300_799;

export const CLAIMS_TOO_LARGE = invalid(
  `the claims are over the limit of ${MAX_CLAIMS_BYTES} bytes (64 KiB)`,
);

const isString = (value: Json): boolean => typeof value === 'string';
const STRING = { fits: isString, expected: 'a string' };
const TIME = {
  fits: (value: Json): boolean => typeof value === 'number' && value >= 0 && value <= LAST_SECOND_OF_9999,
  expected: 'a number of seconds (not milliseconds) since 1970',
};
const AUDIENCE = {
  fits: (value: Json): boolean => isString(value) || (Array.isArray(value) && value.every(isString)),
  expected: 'a string or a list of strings',
};
const REGISTERED = new Map(
  Object.entries({ iss: STRING, sub: STRING, jti: STRING, aud: AUDIENCE, exp: TIME, nbf: TIME, iat: TIME }),
);

export function isRegistered(claim: string): boolean {
  return REGISTERED.has(claim);
}

function isExact(value: number): boolean {
  if (!Number.isFinite(value) || Object.is(value, -0)) return false;
  // JSON writes these as integers, whose last digits may already have been rounded away.
  return Math.abs(value) <= Number.MAX_SAFE_INTEGER || Math.abs(value) >= 1e21;
}

function checkValue(claim: string, value: Json, depth: number): void {
  if (typeof value === 'string') {
    if (!value.isWellFormed()) throw invalid(`claim ${quote(claim)} holds half of a surrogate pair`);
  } else if (typeof value === 'number') {
    if (!isExact(value)) {
      throw invalid(
        `claim ${quote(claim)} holds a number that JSON or a double would change; send it as a string`,
      );
    }
  } else if (typeof value === 'object' && value !== null) {
    if (depth >= MAX_CLAIMS_DEPTH) {
      throw invalid(`claim ${quote(claim)} makes the claims more than ${MAX_CLAIMS_DEPTH} levels deep`);
    }
    const parts = Array.isArray(value) ? value : [...Object.keys(value), ...Object.values(value)];
    for (const part of parts) checkValue(claim, part, depth + 1);
  }
}

/** Checks that every claim survives JSON unchanged, and that registered claims have their types. */
export function checkClaimValues(claims: JsonObject): void {
  for (const name of Object.keys(claims)) {
    const value = claims[name] ?? null;
    checkValue(name, name, 1);
    checkValue(name, value, 1);
    const rule = REGISTERED.get(name);
    if (rule && !rule.fits(value)) throw invalid(`claim ${quote(name)} must be ${rule.expected}`);
  }
}

function fold(name: string): string {
  return name.toLowerCase().toUpperCase();
}

/** Spares most pairs of names the folding: two ASCII characters that differ by more than case settle it. */
function mayFoldAlike(a: number, b: number): boolean {
  return a > 0x7f || b > 0x7f || (a | 0x20) === (b | 0x20);
}

/**
 * The claim, if any, that only case sets apart from `guarded`. Go's encoding/json reads `Sub` and `ſub` as `sub`,
 * so such a claim could replace a checked one at the verifier.
 */
export function lookAlikeOf(guarded: string, claims: JsonObject): string | undefined {
  for (const name of Object.keys(claims)) {
    if (name.length !== guarded.length || name === guarded) continue;
    if (mayFoldAlike(name.charCodeAt(0), guarded.charCodeAt(0)) && fold(name) === fold(guarded)) return name;
  }
  return undefined;
}

const foldings = new WeakMap<JsonObject, Map<string, string>>();

/** As `lookAlikeOf` for every member of `guarded`, in one pass. Returns the claim, and the member that it resembles. */
export function lookAlikeAmong(guarded: JsonObject, claims: JsonObject): [string, string] | undefined {
  const keyOf = (name: string): string => `${name.length} ${fold(name)}`;
  let names = foldings.get(guarded);
  if (!names)
    foldings.set(guarded, (names = new Map(Object.keys(guarded).map((name) => [keyOf(name), name]))));
  if (names.size === 0) return undefined;
  for (const name of Object.keys(claims)) {
    const member = names.get(keyOf(name));
    if (member !== undefined && !Object.hasOwn(guarded, name)) return [name, member];
  }
  return undefined;
}
