import { createHash } from 'node:crypto';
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

/** `digestInfo` is the DER prefix from RFC 8017, section 9.2. */
const HASHES: Record<Hash, { hashAlg: number; mgf: number; bytes: number; digestInfo: Buffer }> = {
  sha256: {
    hashAlg: pkcs11js.CKM_SHA256,
    mgf: pkcs11js.CKG_MGF1_SHA256,
    bytes: 32,
    digestInfo: Buffer.from('3031300d060960864801650304020105000420', 'hex'),
  },
  sha384: {
    hashAlg: pkcs11js.CKM_SHA384,
    mgf: pkcs11js.CKG_MGF1_SHA384,
    bytes: 48,
    digestInfo: Buffer.from('3041300d060960864801650304020205000430', 'hex'),
  },
  sha512: {
    hashAlg: pkcs11js.CKM_SHA512,
    mgf: pkcs11js.CKG_MGF1_SHA512,
    bytes: 64,
    digestInfo: Buffer.from('3051300d060960864801650304020305000440', 'hex'),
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
export function dataToSign(algorithm: Algorithm, message: Buffer): Buffer {
  if (algorithm.scheme === 'eddsa') return message;
  const digest = createHash(algorithm.hash).update(message).digest();
  return algorithm.scheme === 'pkcs1' ? Buffer.concat([HASHES[algorithm.hash].digestInfo, digest]) : digest;
}
