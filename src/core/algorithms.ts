import { invalid } from './errors.js';
import { quote } from './text.js';

/** `bytes` is the width of a coordinate. `oid` is the curve's DER name, in hex. */
export const CURVES = {
  'P-256': { kty: 'EC', bytes: 32, oid: '06082a8648ce3d030107' },
  'P-384': { kty: 'EC', bytes: 48, oid: '06052b81040022' },
  'P-521': { kty: 'EC', bytes: 66, oid: '06052b81040023' },
  Ed25519: { kty: 'OKP', bytes: 32, oid: '06032b6570' },
} as const;

export type Curve = keyof typeof CURVES;
export type Hash = 'sha256' | 'sha384' | 'sha512';

export type Algorithm =
  | { scheme: 'pkcs1' | 'pss'; hash: Hash; crv?: undefined }
  | { scheme: 'ecdsa'; hash: Hash; crv: Curve }
  | { scheme: 'eddsa'; hash?: undefined; crv: Curve };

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
} satisfies Record<string, Algorithm>;

export type AlgorithmName = keyof typeof TABLE;

export const ALGORITHMS: Readonly<Record<AlgorithmName, Algorithm>> = TABLE;
export const ALGORITHM_NAMES = Object.keys(TABLE) as readonly AlgorithmName[];
export const MIN_RSA_BITS = 2048;
const RSA_SIZES = [MIN_RSA_BITS, 3072, 4096];

/** What key to generate. `rsaBits` counts for RSA alone. */
export interface KeySpec {
  algorithm: AlgorithmName;
  rsaBits: number;
}

export function isRsa(name: AlgorithmName): boolean {
  return ALGORITHMS[name].crv === undefined;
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
