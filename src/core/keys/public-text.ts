import { invalid } from '../errors.js';
import type { JsonObject } from '../json.js';
import { PRIVATE_MEMBERS, isBarePrivateKey } from '../secrets.js';

// A private key must not cross the API, so the command line and the console refuse one as the server does.

/** `given` is PEM or a JWK. */
export function checkPublic<Given extends string | JsonObject>(what: string, given: Given): Given {
  const isPrivate =
    typeof given === 'string'
      ? /-----BEGIN [A-Z\d ]{0,30}PRIVATE KEY|"d"\s*:/.test(given) || isBarePrivateKey(given)
      : PRIVATE_MEMBERS.some((name) => Object.hasOwn(given, name));
  if (isPrivate) throw invalid(`${what} holds a private key, which was not kept; give the public part alone`);
  return given;
}

/** The field of Publish that takes this text. */
export function publicKeyFields(what: string, text: string): JsonObject {
  if (!checkPublic(what, text).startsWith('{')) return { public_key_pem: text };
  let jwk;
  try {
    jwk = JSON.parse(text) as JsonObject;
  } catch {
    throw invalid(`${what} is not valid JSON`);
  }
  return { public_key: checkPublic(what, jwk) };
}
