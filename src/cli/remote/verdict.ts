import {
  UnsecuredJWT,
  decodeJwt,
  decodeProtectedHeader,
  errors,
  importJWK,
  jwtVerify,
  type JWTClaimVerificationOptions,
  type JWTPayload,
} from 'jose';
import type { Jwk } from '../../api/resources.js';
import { messageOf } from '../../core/errors.js';
import { DEFAULT_SET } from '../../core/keys/settings.js';
import { quote } from '../../core/text.js';
import { signatureCheck } from '../../hsm/signature.js';
import type { Api } from './api.js';
import { showTime, showWhen } from './format.js';
import { keyWithKid } from './key-lookup.js';

export interface Expectations {
  keySet?: string;
  aud?: string;
  iss?: string;
}

type Reason =
  | 'malformed'
  | 'unknown_key'
  | 'revoked_key'
  | 'expired_key'
  | 'wrong_key_set'
  | 'bad_signature'
  | 'expired'
  | 'not_yet_valid'
  | 'wrong_claim';

export type Verdict =
  { valid: true; header: object; claims: JWTPayload } | { valid: false; reason: Reason; message: string };

function fails(reason: Reason, message: string): Verdict {
  return { valid: false, reason, message };
}

/** The JWKS has decided that the JWT fails. A credential only finds out why. */
async function explainAbsence(api: Api, kid: string, keySet: string): Promise<Verdict> {
  const absent = `key ${quote(kid)} is not in the JWKS of key set ${quote(keySet)}`;
  let key;
  try {
    key = await keyWithKid(api, kid);
  } catch (error) {
    const doubt = "it may be revoked, expired, another set's or unknown, and looking it up failed";
    return fails('unknown_key', `${absent}; ${doubt}: ${messageOf(error)}`);
  }
  if (!key) return fails('unknown_key', `${absent}, and is unknown to this server`);
  const when = key.published_until ? ` at ${showTime(key.published_until)}` : '';
  const why = key.revocation_reason ? `: ${quote(key.revocation_reason)}` : '';
  if (key.state === 'REVOKED') return fails('revoked_key', `key ${quote(kid)} was revoked${when}${why}`);
  if (key.state === 'EXPIRED')
    return fails('expired_key', `key ${quote(kid)} expired and left the JWKS${when}`);
  if (key.key_set === keySet) return fails('unknown_key', `${absent} yet; try again`);
  return fails('wrong_key_set', `${absent}; if another set's key will do, pass --key-set ${key.key_set}`);
}

function explainFailure(error: unknown, { kid, alg }: Jwk, expected: Expectations): Verdict {
  if (error instanceof errors.JWSSignatureVerificationFailed) {
    return fails(
      'bad_signature',
      `bad signature: key ${quote(kid)} did not sign this, or it was changed since`,
    );
  }
  if (error instanceof errors.JOSEAlgNotAllowed) {
    return fails('bad_signature', `bad signature: key ${quote(kid)} signs with ${alg}, not the header's alg`);
  }
  if (error instanceof errors.JWTExpired) {
    return fails('expired', `it expired ${showWhen(Number(error.payload.exp) * 1000, Date.now())}`);
  }
  if (error instanceof errors.JWTClaimValidationFailed) {
    const { claim, payload, reason } = error;
    if (claim === 'nbf' && reason === 'check_failed') {
      return fails('not_yet_valid', `it becomes valid ${showWhen(Number(payload.nbf) * 1000, Date.now())}`);
    }
    const wanted = claim === 'aud' || claim === 'iss' ? expected[claim] : undefined;
    const actual = claim in payload ? JSON.stringify(payload[claim]) : 'missing';
    return fails('wrong_claim', `its ${claim} is ${actual}${wanted ? `, not ${quote(wanted)}` : ''}`);
  }
  if (error instanceof errors.JOSEError) return fails('malformed', error.message);
  throw error;
}

/** Undefined unless the text has the form of a JWT. */
function headerOf(jwt: string): { kid?: unknown } | undefined {
  try {
    decodeJwt(jwt);
    return /^[\w.-]+$/.test(jwt) ? decodeProtectedHeader(jwt) : undefined;
  } catch {
    return undefined;
  }
}

/** As `jwtVerify`, which has ML-DSA only on the newest Nodes. Throws jose's errors. */
function verifyMlDsa(jwt: string, jwk: Jwk, checks: JWTClaimVerificationOptions): JWTPayload {
  const [header, payload, signature = ''] = jwt.split('.');
  if (decodeProtectedHeader(jwt).alg !== jwk.alg) throw new errors.JOSEAlgNotAllowed();
  const signed = Buffer.from([header, payload].join('.'));
  if (!signatureCheck(jwk.alg, jwk)(signed, Buffer.from(signature, 'base64url')))
    throw new errors.JWSSignatureVerificationFailed();
  return UnsecuredJWT.decode(new UnsecuredJWT(decodeJwt(jwt)).encode(), checks).payload;
}

/** Judges a JWT as a relying party with a fresh JWKS would. */
export async function judge(api: Api, jwt: string, expected: Expectations): Promise<Verdict> {
  const header = headerOf(jwt);
  if (!header)
    return fails(
      'malformed',
      'a JWT is one line of three base64url parts with dots between, the first two JSON',
    );
  const { kid } = header;
  if (typeof kid !== 'string' || kid === '')
    return fails('unknown_key', 'its header has no kid; with --online, Keyturn tries its keys');
  const jwk = (await api.jwks(expected.keySet)).body.keys.find((key) => key.kid === kid);
  if (!jwk) return explainAbsence(api, kid, expected.keySet ?? DEFAULT_SET);
  const checks = { algorithms: [jwk.alg], audience: expected.aud, issuer: expected.iss };
  try {
    const claims =
      jwk.kty === 'AKP'
        ? verifyMlDsa(jwt, jwk, checks)
        : (await jwtVerify(jwt, await importJWK(jwk), checks)).payload;
    return { valid: true, header, claims };
  } catch (error) {
    return explainFailure(error, jwk, expected);
  }
}
