import { createPrivateKey, createPublicKey, type KeyObject, type X509Certificate } from 'node:crypto';
import { CURVES, PARAMETER_SETS, isParameterSet, type ParameterSet } from '../core/keys/algorithms.js';
import type { PublicKey } from '../core/keys/jwk.js';
import { pemOf } from '../core/keys/pem-text.js';

// Between the members of a JWK and Node's keys.

export const KEY_TYPES = ['RSA', ...Object.keys({ ...CURVES, ...PARAMETER_SETS })].join(', ');

/** Node exports no numbers of an RSA key that is marked for PSS. They are the SEQUENCE that ends its encoding. */
export function unmarked(key: KeyObject): KeyObject {
  if (key.asymmetricKeyType !== 'rsa-pss') return key;
  const isPrivate = key.type === 'private';
  const der = key.export({ type: isPrivate ? 'pkcs8' : 'spki', format: 'der' });
  const start = der.findIndex(
    (tag, at) =>
      at > 0 && tag === 0x30 && der[at + 1] === 0x82 && at + 4 + der.readUInt16BE(at + 2) === der.length,
  );
  const inner = { key: der.subarray(start), format: 'der', type: 'pkcs1' } as const;
  return isPrivate ? createPrivateKey(inner) : createPublicKey(inner);
}

/** Undefined for a key that is none of `KEY_TYPES`. */
export function publicKeyOf(source: KeyObject | X509Certificate): PublicKey | undefined {
  try {
    const key = 'publicKey' in source ? source.publicKey : source;
    const { kty, n, e, crv = '', x, y, alg, pub } = unmarked(key).export({ format: 'jwk' });
    if (kty === 'AKP') return isParameterSet(alg as string) ? ({ kty, alg, pub } as PublicKey) : undefined;
    if (kty === 'RSA') return { kty, n, e } as PublicKey;
    return Object.hasOwn(CURVES, crv) ? ({ kty, crv, x, ...(y && { y }) } as PublicKey) : undefined;
  } catch {
    return undefined;
  }
}

/** Throws for an ML-DSA key before Node 24.6. */
export function keyObjectOf(key: PublicKey): KeyObject {
  return createPublicKey({ key, format: 'jwk' });
}

/** What stands before an ML-DSA key in its SubjectPublicKeyInfo (RFC 9881), which older Nodes cannot read or write. */
function spkiHeader(set: ParameterSet): Buffer {
  const { oid, publicBytes } = PARAMETER_SETS[set];
  const length = (bytes: number): string => `82${bytes.toString(16).padStart(4, '0')}`;
  return Buffer.from(`30${length(publicBytes + 18)}300b${oid}03${length(publicBytes + 1)}00`, 'hex');
}

/** The key's SubjectPublicKeyInfo, as DER. */
export function spkiOf(key: PublicKey): Buffer {
  if (key.kty !== 'AKP') return keyObjectOf(key).export({ type: 'spki', format: 'der' });
  return Buffer.concat([spkiHeader(key.alg), Buffer.from(key.pub, 'base64url')]);
}

/** Undefined as for `publicKeyOf`. Throws if the bytes are no SubjectPublicKeyInfo. */
export function publicKeyInSpki(der: Buffer): PublicKey | undefined {
  for (const alg of Object.keys(PARAMETER_SETS) as ParameterSet[]) {
    const pub = der.subarray(-PARAMETER_SETS[alg].publicBytes);
    if (spkiHeader(alg).equals(der.subarray(0, -pub.length)))
      return { kty: 'AKP', alg, pub: pub.toString('base64url') };
  }
  return publicKeyOf(createPublicKey({ key: der, format: 'der', type: 'spki' }));
}

export function publicKeyPem(key: PublicKey): string {
  return pemOf('PUBLIC KEY', spkiOf(key).toString('base64'));
}
