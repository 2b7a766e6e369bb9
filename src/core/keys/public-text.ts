import { invalid } from '../errors.js';
import type { JsonObject } from '../json.js';

// A private key must not cross the API, so the command line and the console refuse one as the server does.

export const PRIVATE_MEMBERS = ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth', 'k', 'priv'];

/** PKCS#8, PKCS#1 and SEC1 all start with a sequence whose first member is the version, 0 or 1. */
export function isBarePrivateKey(text: string): boolean {
  const start = /^\s*(M[A-Za-z\d+/]{11})[A-Za-z\d+/=\s]{48}/.exec(text)?.[1];
  if (!start) return false;
  const [, length = 0, ...rest] = Array.from(atob(start), (byte) => byte.charCodeAt(0));
  const [tag, size, version = 2] = rest.slice(length < 0x80 ? 0 : length - 0x80);
  return tag === 2 && size === 1 && version < 2;
}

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
