import { hash } from 'node:crypto';
import pkcs11js from 'pkcs11js';
import type { Algorithm, Hash } from '../../core/keys/algorithms.js';

/** The bindings predate PKCS#11 3.0 and 3.2, which brought these. */
export const NEWER = {
  CKA_PARAMETER_SET: 0x61d,
  CKK_EC_EDWARDS: 0x40,
  CKK_ML_DSA: 0x4a,
  CKM_AES_KEY_WRAP_KWP: 0x210b,
  CKM_EC_EDWARDS_KEY_PAIR_GEN: 0x1055,
  CKM_EDDSA: 0x1057,
  CKM_ML_DSA_KEY_PAIR_GEN: 0x1c,
  CKM_ML_DSA: 0x1d,
};

/** By name, so that a message can say what a token lacks. */
export type Mechanism = Extract<keyof typeof NEWER | keyof typeof pkcs11js, `CKM_${string}`>;

export function numberOf(name: Mechanism): number {
  return name in NEWER
    ? NEWER[name as keyof typeof NEWER]
    : (pkcs11js[name as keyof typeof pkcs11js] as number);
}

const RSA = { keyType: pkcs11js.CKK_RSA, generate: 'CKM_RSA_PKCS_KEY_PAIR_GEN' } as const;

/** `sign` takes a digest, if the algorithm has one. */
export const SCHEMES = {
  pkcs1: { ...RSA, sign: 'CKM_RSA_PKCS' },
  pss: { ...RSA, sign: 'CKM_RSA_PKCS_PSS' },
  ecdsa: { keyType: pkcs11js.CKK_EC, generate: 'CKM_EC_KEY_PAIR_GEN', sign: 'CKM_ECDSA' },
  eddsa: { keyType: NEWER.CKK_EC_EDWARDS, generate: 'CKM_EC_EDWARDS_KEY_PAIR_GEN', sign: 'CKM_EDDSA' },
  mldsa: { keyType: NEWER.CKK_ML_DSA, generate: 'CKM_ML_DSA_KEY_PAIR_GEN', sign: 'CKM_ML_DSA' },
} satisfies Record<Algorithm['scheme'], { keyType: number; generate: Mechanism; sign: Mechanism }>;

/** `digestInfo` is the DER prefix from RFC 8017, section 9.2, in hex. */
const HASHES = {
  sha256: { name: 'SHA256', bytes: 32, digestInfo: '3031300d060960864801650304020105000420' },
  sha384: { name: 'SHA384', bytes: 48, digestInfo: '3041300d060960864801650304020205000430' },
  sha512: { name: 'SHA512', bytes: 64, digestInfo: '3051300d060960864801650304020305000440' },
} as const satisfies Record<Hash, unknown>;

/** With `hashing`, the mechanism that takes the whole message. */
export function mechanismOf({ scheme, hash }: Algorithm, hashing: boolean): Mechanism {
  if (!hashing || !hash) return SCHEMES[scheme].sign;
  const { name } = HASHES[hash];
  if (scheme === 'ecdsa') return `CKM_ECDSA_${name}`;
  return scheme === 'pss' ? `CKM_${name}_RSA_PKCS_PSS` : `CKM_${name}_RSA_PKCS`;
}

/** Any one of these will do to sign. */
export function signingMechanisms(algorithm: Algorithm): Mechanism[] {
  return [...new Set([mechanismOf(algorithm, false), mechanismOf(algorithm, true)])];
}

export function withParameters(algorithm: Algorithm, hashing: boolean): pkcs11js.Mechanism {
  const mechanism = numberOf(mechanismOf(algorithm, hashing));
  if (algorithm.scheme !== 'pss') return { mechanism };
  const { name, bytes } = HASHES[algorithm.hash];
  const parameter: pkcs11js.RsaPSS = {
    type: pkcs11js.CK_PARAMS_RSA_PSS,
    hashAlg: pkcs11js[`CKM_${name}`],
    mgf: pkcs11js[`CKG_MGF1_${name}`],
    saltLen: bytes,
  };
  return { mechanism, parameter };
}

/** What the token is given to sign for a message. */
export function dataToSign(algorithm: Algorithm, hashing: boolean, message: Buffer): Buffer {
  if (hashing || !algorithm.hash) return message;
  // By way of hex, since a digest in a buffer of its own takes longer to allocate than to compute.
  const prefix = algorithm.scheme === 'pkcs1' ? HASHES[algorithm.hash].digestInfo : '';
  return Buffer.from(prefix + hash(algorithm.hash, message), 'hex');
}
