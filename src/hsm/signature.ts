import { constants, verify, type KeyObject } from 'node:crypto';
import { createRequire } from 'node:module';
import { ALGORITHMS, type AlgorithmName, type ParameterSet } from '../core/keys/algorithms.js';
import type { PublicKey } from '../core/keys/jwk.js';
import { keyObjectOf } from './key-objects.js';

/** Whether the signature, in the form that JWS has it, is the key's over the message. */
export type SignatureCheck = (message: Buffer, signature: Buffer) => boolean;

type Noble = typeof import('@noble/post-quantum/ml-dsa.js');

/** Node has ML-DSA from 24.6 on. The library is loaded only where an older one meets such a key. */
function libraryCheck(set: ParameterSet, pub: string): SignatureCheck {
  const noble = createRequire(import.meta.url)('@noble/post-quantum/ml-dsa.js') as Noble;
  const scheme = { 'ML-DSA-44': noble.ml_dsa44, 'ML-DSA-65': noble.ml_dsa65, 'ML-DSA-87': noble.ml_dsa87 }[
    set
  ];
  const key = Buffer.from(pub, 'base64url');
  return (message, signature) =>
    signature.length === scheme.lengths.signature && scheme.verify(signature, message, key);
}

export function signatureCheck(algorithm: AlgorithmName, publicKey: PublicKey): SignatureCheck {
  let key: KeyObject;
  try {
    key = keyObjectOf(publicKey);
  } catch (error) {
    if (publicKey.kty !== 'AKP') throw error;
    return libraryCheck(publicKey.alg, publicKey.pub);
  }
  const { scheme, hash } = ALGORITHMS[algorithm];
  const options = {
    key,
    dsaEncoding: 'ieee-p1363' as const,
    ...(scheme === 'pss' && {
      padding: constants.RSA_PKCS1_PSS_PADDING,
      saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
    }),
  };
  return (message, signature) => verify(hash, message, options, signature);
}
