import type { Key } from '../api/resources.js';
import { webCryptoFor } from '../core/keys/algorithms.js';

// Reads and checks a JWT in the page. Nothing here can reach the network.

export type Members = Record<string, unknown>;

export interface Jwt {
  header: Members;
  claims: Members;
  /** The claims as they were signed, with any duplicate name or number that parsing changes. */
  claimsText: string;
  signed: Uint8Array<ArrayBuffer>;
  signature: Uint8Array<ArrayBuffer>;
}

export type Signature = 'good' | 'bad' | 'unchecked';

function bytesOf(what: string, segment: string): Uint8Array<ArrayBuffer> {
  if (!/^[\w-]*$/.test(segment) || segment.length % 4 === 1) {
    throw new Error(`Its ${what} is not base64url. Check that it was copied whole.`);
  }
  return Uint8Array.from(atob(segment.replaceAll('-', '+').replaceAll('_', '/')), (char) =>
    char.charCodeAt(0),
  );
}

function objectOf(what: string, segment: string): [Members, string] {
  const bytes = bytesOf(what, segment);
  try {
    const text = new TextDecoder('utf-8', { fatal: true }).decode(bytes);
    const value: unknown = JSON.parse(text);
    if (typeof value === 'object' && value !== null && !Array.isArray(value)) return [value as Members, text];
  } catch {
    // Said below.
  }
  throw new Error(`Its ${what} is not a JSON object. Check that it was copied whole.`);
}

/** Takes a JWT as people paste it: wrapped over lines, in quotes, or with its header's name. */
export function parseJwt(pasted: string): Jwt {
  const compact = pasted.replace(/^[\s"']*(authorization:\s*)?bearer\s|[\s"']/gi, '');
  const segments = compact.split('.');
  if (segments.length === 5) throw new Error('It has five parts, so it is encrypted (a JWE).');
  if (segments.length !== 3) {
    throw new Error(`A JWT has three parts with dots between them, and this has ${segments.length}.`);
  }
  const [head = '', payload = '', signature = ''] = segments;
  const [header] = objectOf('header', head);
  const [claims, claimsText] = objectOf('payload', payload);
  const signed = new TextEncoder().encode(`${head}.${payload}`);
  return { header, claims, claimsText, signed, signature: bytesOf('signature', signature) };
}

/** The key decides the algorithm, never the JWT. */
export async function checkSignature({ signed, signature }: Jwt, key: Key): Promise<Signature> {
  const { alg, ...bare } = key.public_key;
  // Browsers disagree about the `alg` of an Ed25519 JWK, and need none.
  const jwk = bare.kty === 'OKP' ? bare : key.public_key;
  try {
    const parameters = webCryptoFor(alg);
    const imported = await crypto.subtle.importKey('jwk', jwk, parameters, false, ['verify']);
    return (await crypto.subtle.verify(parameters, imported, signature, signed)) ? 'good' : 'bad';
  } catch {
    return 'unchecked';
  }
}

/** A NumericDate claim in milliseconds, unless it is none or lies beyond what a Date holds. */
export function timeIn(value: unknown): number | undefined {
  return typeof value === 'number' && Math.abs(value) <= 8.64e12 ? value * 1000 : undefined;
}
