import { invalid } from '../errors.js';
import { quote } from '../text.js';

/** `bytes` is the width of a coordinate. `oid` is the curve's DER name, in hex. */
export const CURVES = {
  'P-256': { kty: 'EC', bytes: 32, oid: '06082a8648ce3d030107' },
  'P-384': { kty: 'EC', bytes: 48, oid: '06052b81040022' },
  'P-521': { kty: 'EC', bytes: 66, oid: '06052b81040023' },
  Ed25519: { kty: 'OKP', bytes: 32, oid: '06032b6570' },
} as const;

/** Those of ML-DSA. `number` is what PKCS#11 calls the set, and `oid` its DER name, in hex. */
export const PARAMETER_SETS = {
  'ML-DSA-44': { number: 1, publicBytes: 1312, signatureBytes: 2420, oid: '0609608648016503040311' },
  'ML-DSA-65': { number: 2, publicBytes: 1952, signatureBytes: 3309, oid: '0609608648016503040312' },
  'ML-DSA-87': { number: 3, publicBytes: 2592, signatureBytes: 4627, oid: '0609608648016503040313' },
} as const;

export type ParameterSet = keyof typeof PARAMETER_SETS;
export type Curve = keyof typeof CURVES;
export type KeyType = 'RSA' | Curve | ParameterSet;
export type Hash = 'sha256' | 'sha384' | 'sha512';

export type Algorithm =
  | { scheme: 'pkcs1' | 'pss'; hash: Hash; crv?: undefined; set?: undefined }
  | { scheme: 'ecdsa'; hash: Hash; crv: Curve; set?: undefined }
  | { scheme: 'eddsa'; hash?: undefined; crv: Curve; set?: undefined }
  | { scheme: 'mldsa'; hash?: undefined; crv?: undefined; set: ParameterSet };

const TABLE = {
  RS256: { scheme: 'pkcs1', hash: 'sha256' },
  RS384: { scheme: 'pkcs1', hash: 'sha384' },
  RS512: { scheme: 'pkcs1', hash: 'sha512' },
  PS256: { scheme: 'pss', hash: 'sha256' },
  PS384: { scheme: 'pss', hash: 'sha384' },
  PS512: { scheme: 'pss', hash: 'sha512' },
  ES256: { scheme: 'ecdsa', hash: 'sha256', crv: 'P-256' },
  ES384: { scheme: 'ecdsa', hash: 'sha384', crv: 'P-384' },
  ES512: { scheme: 'ecdsa', hash: 'sha512', crv: 'P-521' },
  EdDSA: { scheme: 'eddsa', crv: 'Ed25519' },
  Ed25519: { scheme: 'eddsa', crv: 'Ed25519' },
  'ML-DSA-44': { scheme: 'mldsa', set: 'ML-DSA-44' },
  'ML-DSA-65': { scheme: 'mldsa', set: 'ML-DSA-65' },
  'ML-DSA-87': { scheme: 'mldsa', set: 'ML-DSA-87' },
} satisfies Record<string, Algorithm>;

export type AlgorithmName = keyof typeof TABLE;

export const ALGORITHMS: Readonly<Record<AlgorithmName, Algorithm>> = TABLE;
export const ALGORITHM_NAMES = Object.keys(TABLE) as readonly AlgorithmName[];
/** Those that jose has on every Node, and that other parties' JWTs are accepted with. */
export const CLASSICAL_ALGORITHMS = ALGORITHM_NAMES.filter((name) => !ALGORITHMS[name].set);
export const MIN_RSA_BITS = 2048;
export const RSA_SIZES = [MIN_RSA_BITS, 3072, 4096];

/** What key to generate. `rsaBits` counts for RSA alone. */
export interface KeySpec {
  algorithm: AlgorithmName;
  rsaBits: number;
}

export function isParameterSet(type: string): type is ParameterSet {
  return Object.hasOwn(PARAMETER_SETS, type);
}

export function keyTypeFor(name: AlgorithmName): KeyType {
  const { crv, set } = ALGORITHMS[name];
  return crv ?? set ?? 'RSA';
}

/** The algorithms that a key of this type can sign with, the usual one first. */
export function algorithmsOf(type: KeyType): AlgorithmName[] {
  return ALGORITHM_NAMES.filter((name) => keyTypeFor(name) === type);
}

export function isRsa(name: AlgorithmName): boolean {
  return keyTypeFor(name) === 'RSA';
}

export function checkAlgorithm(name: string): AlgorithmName {
  if (!Object.hasOwn(TABLE, name)) {
    throw invalid(`algorithm ${quote(name)} is not supported; use one of ${ALGORITHM_NAMES.join(', ')}`);
  }
  return name as AlgorithmName;
}

/** Fills what a caller left out from `defaults`. */
export function chooseKeySpec(defaults: KeySpec, name?: string, rsaBits?: number): KeySpec {
  const algorithm = name === undefined ? defaults.algorithm : checkAlgorithm(name);
  if (rsaBits === undefined) return { algorithm, rsaBits: defaults.rsaBits };
  if (!isRsa(algorithm)) throw invalid(`rsa_bits does not apply to ${algorithm}; leave it out`);
  if (!RSA_SIZES.includes(rsaBits)) {
    throw invalid(`rsa_bits must be one of ${RSA_SIZES.join(', ')}, not ${rsaBits}`);
  }
  return { algorithm, rsaBits };
}

/** Parameters that WebCrypto takes both to import a key and to verify with it. */
interface WebCryptoParameters {
  name: string;
  hash?: { name: string };
  namedCurve?: string;
  saltLength?: number;
}

export function webCryptoFor(name: AlgorithmName): WebCryptoParameters {
  const { scheme, crv, hash: digest } = ALGORITHMS[name];
  const bits = Number(digest?.slice('sha'.length));
  const hash = { name: `SHA-${bits}` };
  if (scheme === 'pkcs1') return { name: 'RSASSA-PKCS1-v1_5', hash };
  if (scheme === 'pss') return { name: 'RSA-PSS', hash, saltLength: bits / 8 };
  return scheme === 'ecdsa' ? { name: 'ECDSA', hash, namedCurve: crv } : { name: crv ?? name };
}
