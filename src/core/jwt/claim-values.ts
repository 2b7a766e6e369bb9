import { invalid } from '../errors.js';
import type { Json, JsonObject } from '../json.js';
import { MAX_CLAIMS_BYTES, MAX_CLAIMS_DEPTH } from '../limits.js';
import { quote } from '../text.js';
import { CheckedNames } from './names.js';

const LAST_SECOND_OF_9999 = 253_402_300_799;

export const CLAIMS_TOO_LARGE = invalid(
  `the claims are over the limit of ${MAX_CLAIMS_BYTES} bytes (64 KiB)`,
);

const isString = (value: Json): boolean => typeof value === 'string';
const hasNul = (value: Json | undefined): boolean => typeof value === 'string' && value.includes('\0');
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

const REGISTERED_NAMES = new CheckedNames(REGISTERED.keys());

export function isRegistered(claim: string): boolean {
  return REGISTERED.has(claim);
}

function isExact(value: number): boolean {
  if (!Number.isFinite(value) || Object.is(value, -0)) return false;
  // JSON writes these as integers, whose last digits may already have been rounded away.
  return Math.abs(value) <= Number.MAX_SAFE_INTEGER || Math.abs(value) >= 1e21;
}

/** Refuses a control character in a name, at any depth. json-c ends a name at a NUL, and other readers strip such. */
export function checkNames(value: Json): void {
  if (typeof value !== 'object' || value === null) return;
  for (const name of Array.isArray(value) ? [] : Object.keys(value)) {
    if (/\p{Cc}/u.test(name))
      throw invalid(`the name ${quote(name)} holds a control character, which some verifiers misread`);
  }
  for (const part of Object.values(value)) checkNames(part);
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
  checkNames(claims);
}

/** Refuses claims in which some verifier would find another registered claim than Keyturn checks and records. */
export function checkRegistered(claims: JsonObject): void {
  const pair = REGISTERED_NAMES.lookAlikeIn(claims);
  if (pair) throw invalid(`claim ${quote(pair[0])} could be read as "${pair[1]}"; rename it`);
  for (const claim of REGISTERED.keys()) {
    const value = claims[claim];
    if (Array.isArray(value) ? value.some(hasNul) : hasNul(value))
      throw invalid(`claim "${claim}" holds a NUL, where a verifier written in C would end it`);
  }
}
