import { enforceAnyPayload, enforceTyp, type Policy } from '../callers/policy.js';
import { invalid } from '../errors.js';
import type { JsonObject } from '../json.js';
import { MAX_HEADER_BYTES, MAX_JWS_PAYLOAD_BYTES } from '../limits.js';
import { quote } from '../text.js';
import { checkNames } from './claim-values.js';
import {
  acceptPayload,
  decodeSegment,
  opaquePayload,
  parseClaims,
  segmentBytes,
  type ClaimRules,
  type Payload,
  type Witness,
} from './claims.js';
import { CheckedNames } from './names.js';
import { checkSpelling } from './spelling.js';
import { checkTyp } from './typ.js';

// The rules for a JWS whose header and payload the caller has built.

/** The fields of SignJws that say what to sign. */
export interface JwsSources {
  signingInput: string;
  protectedHeader: string;
  payload: Uint8Array;
}

export interface CheckedJws {
  alg: string;
  kid: string | undefined;
  /** The first segment. */
  header: string;
  payload: Payload;
}

/** Each would have a verifier take another key, or read other claims than those that were checked. */
const NOT_IN_A_JWT = ['jku', 'jwk', 'x5u', 'b64', 'crit', 'zip'];
const CHECKED = new CheckedNames(['alg', 'kid', 'typ', ...NOT_IN_A_JWT]);

function checkSize(what: string, bytes: number, limit: number): void {
  if (bytes > limit) throw invalid(`${what} takes ${bytes} bytes, over the limit of ${limit}`);
}

function readHeader(segment: string, policy: Policy | null): JsonObject & { alg: string; kid?: string } {
  checkSize('the header', Buffer.byteLength(segment, 'base64url'), MAX_HEADER_BYTES);
  const text = decodeSegment('the header', segment);
  const header = parseClaims('the header', text);
  checkNames(header);
  const pair = CHECKED.lookAlikeIn(header);
  if (pair) throw invalid(`the header's ${quote(pair[0])} could be read as "${pair[1]}"; rename it`);
  const { alg, kid, typ } = header;
  if (typeof alg !== 'string') throw invalid('the header needs "alg", as GetSigner gives it');
  if (kid !== undefined && typeof kid !== 'string') throw invalid('the header\'s "kid" must be a string');
  if (typ !== undefined) checkTyp(typeof typ === 'string' ? typ : '');
  enforceTyp(policy, typ as string | undefined);
  checkSpelling(text, (member) => {
    if (member === 'typ' && policy?.types.length) return 'fixed';
    return CHECKED.has(member) ? 'checked' : undefined;
  });
  return header as JsonObject & { alg: string };
}

/** The header's segment and, if it came as one, the payload's. */
function segmentsOf({ signingInput, protectedHeader, payload }: JwsSources): [string, string | undefined] {
  if (protectedHeader && !signingInput) return [protectedHeader, undefined];
  if (protectedHeader || payload.length > 0 || !signingInput)
    throw invalid('give either signing_input, or protected_header with payload');
  const [header, segment, more] = signingInput.split('.', 3);
  if (header && segment !== undefined && more === undefined) return [header, segment];
  throw invalid('signing_input must be base64url(header).base64url(payload); a digest is never signed');
}

/** Returns the segment of the claims. */
function checkJwtForm(header: JsonObject, segment: string | undefined): string {
  const member = NOT_IN_A_JWT.find((name) => Object.hasOwn(header, name));
  if (member) throw invalid(`the header has "${member}", which only a key set with purpose jws signs`);
  if (segment !== undefined) return segment;
  throw invalid('only a key set with purpose jws takes protected_header and payload; give signing_input');
}

/** RFC 7797. A verifier that does not know it must refuse the JWS, and not decode the payload. */
function isUnencoded({ b64, crit }: JsonObject): boolean {
  if (b64 === undefined) return false;
  if (typeof b64 === 'boolean' && Array.isArray(crit) && crit.includes('b64')) return !b64;
  throw invalid('the header\'s "b64" must be true or false, and "crit" must list it');
}

function anyPayload(header: JsonObject, segment: string | undefined, given: Uint8Array): Payload {
  const size = segment === undefined ? given.length : Buffer.byteLength(segment, 'base64url');
  checkSize('the payload', size, MAX_JWS_PAYLOAD_BYTES);
  const unencoded = isUnencoded(header);
  if (segment === undefined)
    return opaquePayload(Buffer.from(given).toString(unencoded ? 'latin1' : 'base64url'));
  if (unencoded)
    throw invalid('with "b64": false, give protected_header and payload in place of signing_input');
  if (!segmentBytes(segment)) throw invalid('the payload must be in unpadded base64url');
  return opaquePayload(segment);
}

/** Applies every rule but those on the key. */
export function checkJws(
  sources: JwsSources,
  keySet: string,
  rules: ClaimRules,
  witness: Witness,
): CheckedJws {
  const isJwt = rules.settings.purpose === 'jwt';
  if (!isJwt) enforceAnyPayload(rules.policy, keySet);
  const [header, segment] = segmentsOf(sources);
  const members = readHeader(header, rules.policy);
  const payload = isJwt
    ? acceptPayload(checkJwtForm(members, segment), rules, witness)
    : anyPayload(members, segment, sources.payload);
  return { alg: members.alg, kid: members.kid, header, payload };
}
