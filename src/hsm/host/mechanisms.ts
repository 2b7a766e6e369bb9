import { hash } from 'node:crypto';
import pkcs11js from 'pkcs11js';
import type { Algorithm, Hash } from '../../core/algorithms.js';

// PKCS#11 3.0, which the bindings predate.
const CKM_EC_EDWARDS_KEY_PAIR_GEN = 0x1055;
const CKM_EDDSA = 0x1057;
const CKK_EC_EDWARDS = 0x40;

const RSA = { keyType: pkcs11js.CKK_RSA, generate: pkcs11js.CKM_RSA_PKCS_KEY_PAIR_GEN };

/** Mechanisms that take a digest: the ones that every token has, and that keep the claims off the device. */
export const SCHEMES = {
  pkcs1: { ...RSA, sign: pkcs11js.CKM_RSA_PKCS },
  pss: { ...RSA, sign: pkcs11js.CKM_RSA_PKCS_PSS },
  ecdsa: { keyType: pkcs11js.CKK_EC, generate: pkcs11js.CKM_EC_KEY_PAIR_GEN, sign: pkcs11js.CKM_ECDSA },
  eddsa: { keyType: CKK_EC_EDWARDS, generate: CKM_EC_EDWARDS_KEY_PAIR_GEN, sign: CKM_EDDSA },
} satisfies Record<Algorithm['scheme'], unknown>;

/** `digestInfo` is the DER prefix from RFC 8017, section 9.2, in hex. */
const HASHES: Record<Hash, { hashAlg: number; mgf: number; bytes: number; digestInfo: string }> = {
  sha256: {
    hashAlg: pkcs11js.CKM_SHA256,
    mgf: pkcs11js.CKG_MGF1_SHA256,
    bytes: 32,
    digestInfo: '3031300d060960864801650304020105000420',
  },
  sha384: {
    hashAlg: pkcs11js.CKM_SHA384,
    mgf: pkcs11js.CKG_MGF1_SHA384,
    bytes: 48,
    digestInfo: '3041300d060960864801650304020205000430',
  },
  sha512: {
    hashAlg: pkcs11js.CKM_SHA512,
    mgf: pkcs11js.CKG_MGF1_SHA512,
    bytes: 64,
    digestInfo: '3051300d060960864801650304020305000440',
  },
};

export function signingMechanism(algorithm: Algorithm): pkcs11js.Mechanism {
  const mechanism = SCHEMES[algorithm.scheme].sign;
  if (algorithm.scheme !== 'pss') return { mechanism };
  const { hashAlg, mgf, bytes } = HASHES[algorithm.hash];
  const parameter: pkcs11js.RsaPSS = { type: pkcs11js.CK_PARAMS_RSA_PSS, hashAlg, mgf, saltLen: bytes };
  return { mechanism, parameter };
}

/** What the token is given to sign for a message. */
export function dataToSign(algorithm: Algorithm, message: string): Buffer {
  if (algorithm.scheme === 'eddsa') return Buffer.from(message);
  // By way of hex, since a digest in a buffer of its own takes longer to allocate than to compute.
  const prefix = algorithm.scheme === 'pkcs1' ? HASHES[algorithm.hash].digestInfo : '';
  return Buffer.from(prefix + hash(algorithm.hash, message), 'hex');
}
