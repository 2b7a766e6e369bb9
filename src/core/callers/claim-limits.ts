import { denied, type KeyturnError } from '../errors.js';
import { sameJson, type Json, type JsonObject } from '../json.js';
import { isRegistered } from '../jwt/claim-values.js';
import { CheckedNames, findUnder, fold, type LookAlike } from '../jwt/names.js';
import { quote } from '../text.js';
import { matches } from './patterns.js';

/** The limits of a policy that are about claims. An empty one limits nothing. */
export interface ClaimLimits {
  audiences: string[];
  subjects: string[];
  fixedClaims: JsonObject;
  allowedClaims: string[];
  claimValues: Record<string, string[]>;
}

/** More than the space that OAuth names, since verifiers split a scope at whatever their language calls white. */
export const WORD_BREAK = /[\s\p{Cc}\u180e]+/u;
/** OAuth packs a list of words into one string in these claims. In any other, a space may be part of a value. */
const HOLDS_WORDS = /(^|\.)(SCOPE|SCP)$/;
const NAMES = { aud: new CheckedNames(['aud']), sub: new CheckedNames(['sub']) };

function lookAlike([other, claim]: LookAlike): KeyturnError {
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
  const pair = NAMES[claim].lookAlikeIn(claims);
  if (pair) throw lookAlike(pair);
}

function restrictValue(claim: string, patterns: string[], given: Json): void {
  const hasWords = HOLDS_WORDS.test(fold(claim));
  for (const value of Array.isArray(given) ? given : [given]) {
    if (typeof value !== 'string')
      throw denied(`this client's policy allows only strings in claim ${quote(claim)}`);
    // An entry may spell out several words, but a * must not stand for further ones.
    const isList = hasWords && WORD_BREAK.test(value) && !patterns.includes(value);
    const words = isList ? value.split(WORD_BREAK) : [value];
    const other = words.find((word) => !(hasWords && word === '') && !matches(patterns, word));
    if (other !== undefined)
      throw denied(`claim ${quote(claim)} holds ${quote(other)}, which this client's policy does not allow`);
  }
}

function restrictNames({ allowedClaims, fixedClaims }: ClaimLimits, claims: JsonObject): void {
  if (allowedClaims.length === 0) return;
  for (const claim of Object.keys(claims)) {
    if (!isRegistered(claim) && !Object.hasOwn(fixedClaims, claim) && !matches(allowedClaims, claim))
      throw denied(`claim ${quote(claim)} is not among this client's allowed_claims`);
  }
}

function restrictValues({ claimValues }: ClaimLimits, claims: JsonObject): void {
  for (const { path, value, readAs } of findUnder(claimValues, claims)) {
    if (!readAs.includes(path)) throw lookAlike([path, readAs[0] as string]);
    for (const name of readAs) restrictValue(path, claimValues[name] as string[], value);
  }
}

function restrictFixed({ fixedClaims }: ClaimLimits, claims: JsonObject): void {
  for (const [claim, value] of Object.entries(fixedClaims)) {
    if (!Object.hasOwn(claims, claim))
      throw denied(`claim ${quote(claim)} is missing, and this client's policy fixes it`);
    if (!sameJson(claims[claim], value))
      throw denied(`claim ${quote(claim)} is fixed by this client's policy to another value`);
  }
  const rival = findUnder(fixedClaims, claims).find(({ claim }) => !Object.hasOwn(fixedClaims, claim));
  if (rival) throw lookAlike([rival.path, rival.readAs[0] as string]);
}

/** Refuses claims that the limits forbid, or that lack a fixed one. Their types are already checked. */
export function enforceClaims(limits: ClaimLimits, claims: JsonObject): void {
  restrictFixed(limits, claims);
  restrict('aud', limits.audiences, claims);
  restrict('sub', limits.subjects, claims);
  restrictNames(limits, claims);
  restrictValues(limits, claims);
}

/** Refuses fixed claims that the other limits forbid. */
export function enforceOnFixed(limits: ClaimLimits): void {
  const { fixedClaims, audiences, subjects } = limits;
  if (fixedClaims.aud !== undefined) restrict('aud', audiences, fixedClaims);
  if (fixedClaims.sub !== undefined) restrict('sub', subjects, fixedClaims);
  restrictValues(limits, fixedClaims);
}
