import { calculateJwkThumbprint } from 'jose/jwk/thumbprint';
import {
  ALGORITHM_NAMES,
  ALGORITHMS,
  MIN_RSA_BITS,
  checkAlgorithm,
  type AlgorithmName,
  type Curve,
} from './algorithms.js';
import { conflict, invalid } from './errors.js';

/** The members of a JWK that are the key itself. */
export type PublicKey =
  | { kty: 'RSA'; n: string; e: string; crv?: undefined }
  | { kty: 'EC'; crv: Curve; x: string; y: string }
  | { kty: 'OKP'; crv: Curve; x: string };

export type Jwk = PublicKey & { kid: string; alg: AlgorithmName; use: 'sig' };

export function toJwk(key: { kid: string; algorithm: AlgorithmName; publicKey: PublicKey }): Jwk {
  return { kid: key.kid, ...key.publicKey, alg: key.algorithm, use: 'sig' };
}

export function thumbprint(key: PublicKey): Promise<string> {
  return calculateJwkThumbprint({ ...key, crv: key.crv as string });
}

function integer(base64url: string): bigint {
  return BigInt(`0x0${Buffer.from(base64url, 'base64url').toString('hex')}`);
}

export function rsaBitsOf(key: PublicKey): number | undefined {
  return key.kty === 'RSA' ? integer(key.n).toString(2).length : undefined;
}

/** Refuses a key from elsewhere that Keyturn would not have made for its weakness. */
export function checkStrength(key: PublicKey): void {
  if (key.kty !== 'RSA') return;
  const bits = rsaBitsOf(key) ?? 0;
  if (bits < MIN_RSA_BITS) throw conflict(`the key is weak: RSA of ${bits} bits, under ${MIN_RSA_BITS}`);
  if (integer(key.e) < 65_537n) throw conflict(`the key is weak: its RSA exponent is ${integer(key.e)}`);
}

/** The algorithm for an existing key: the one asked for, else `preferred` if it fits, else the usual one. */
export function algorithmFor(key: PublicKey, preferred: AlgorithmName, asked?: string): AlgorithmName {
  const fitting = ALGORITHM_NAMES.filter((name) => ALGORITHMS[name].crv === key.crv);
  const wanted = asked === undefined ? preferred : checkAlgorithm(asked);
  if (fitting.includes(wanted)) return wanted;
  if (asked === undefined && fitting[0]) return fitting[0];
  throw invalid(`algorithm ${wanted} does not fit this ${key.crv ?? 'RSA'} key; use ${fitting.join(', ')}`);
}
