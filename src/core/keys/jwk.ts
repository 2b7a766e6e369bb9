import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import {
  ALGORITHMS,
  CURVES,
  algorithmsOf,
  checkAlgorithm,
  type AlgorithmName,
  type Curve,
  type KeyType,
  type ParameterSet,
} from './algorithms.js';
import type { Certificate, CertificateMembers } from './certificate.js';
import { invalid } from '../errors.js';

/** The members of a JWK that are the key itself. */
export type PublicKey =
  | { kty: 'RSA'; n: string; e: string; crv?: undefined }
  | { kty: 'EC'; crv: Curve; x: string; y: string }
  | { kty: 'OKP'; crv: Curve; x: string }
  | { kty: 'AKP'; alg: ParameterSet; pub: string; crv?: undefined };

export type Jwk = PublicKey & { kid: string; alg: AlgorithmName; use: 'sig' } & Partial<CertificateMembers>;

export function toJwk(key: {
  kid: string;
  algorithm: AlgorithmName;
  publicKey: PublicKey;
  certificate: Certificate | null;
}): Jwk {
  return {
    kid: key.kid,
    ...key.publicKey,
    alg: key.algorithm,
    use: 'sig',
    ...key.certificate?.members,
  } as Jwk;
}

export function keyTypeOf(key: PublicKey): KeyType {
  return key.kty === 'AKP' ? key.alg : (key.crv ?? 'RSA');
}

export function ktyFor(algorithm: AlgorithmName): PublicKey['kty'] {
  const { crv, set } = ALGORITHMS[algorithm];
  if (crv) return CURVES[crv].kty;
  return set ? 'AKP' : 'RSA';
}

export function thumbprint(key: PublicKey): Promise<string> {
  return calculateJwkThumbprint({ ...key, crv: key.crv as string });
}

export function integer(base64url: string): bigint {
  return BigInt(`0x0${Buffer.from(base64url, 'base64url').toString('hex')}`);
}

export function rsaBitsOf(key: PublicKey): number | undefined {
  return key.kty === 'RSA' ? integer(key.n).toString(2).length : undefined;
}

/** The algorithm for an existing key: the one asked for, else `preferred` if it fits, else the usual one. */
export function algorithmFor(key: PublicKey, preferred: AlgorithmName, asked?: string): AlgorithmName {
  const fitting = algorithmsOf(keyTypeOf(key));
  const wanted = asked === undefined ? preferred : checkAlgorithm(asked);
  if (fitting.includes(wanted)) return wanted;
  if (asked === undefined && fitting[0]) return fitting[0];
  throw invalid(`algorithm ${wanted} does not fit this ${keyTypeOf(key)} key; use ${fitting.join(', ')}`);
}
