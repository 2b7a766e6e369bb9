import { isUint8Array } from 'node:util/types';
import { create, toJson } from '@bufbuild/protobuf';
import {
  JwkSchema,
  SignJwsRequestSchema,
  type GetSignerResponse,
  type Jwk as JwkMessage,
  type SignJwsRequest,
} from '../gen/keyturn/v1/signing_key_pb.js';
import { checkNoOthers, checkObject, invalid } from './checks.js';
import { KeyturnError } from './error.js';
import type { Jwk, JwsInput, KeySetOptions, Signer } from './types.js';

export function keySetOf({ keySet = '', ...others }: KeySetOptions): string {
  checkNoOthers(others);
  if (typeof keySet !== 'string') throw invalid('keySet must be a string');
  return keySet;
}

export function jwsRequestOf(input: JwsInput, keySet: string): SignJwsRequest {
  if (typeof input === 'string') return create(SignJwsRequestSchema, { keySet, signingInput: input });
  // Byte for byte, so that the server refuses what is not base64url.
  if (isUint8Array(input)) return jwsRequestOf(Buffer.from(input).toString('latin1'), keySet);
  const { protectedHeader, payload, ...others } = checkObject('an input that is not text or bytes', input);
  checkNoOthers(others);
  if (typeof protectedHeader !== 'string' || !isUint8Array(payload))
    throw invalid('protectedHeader must be a string in base64url, and payload a Uint8Array');
  // A copy, since a retry would send what the caller's buffer holds by then.
  return create(SignJwsRequestSchema, { keySet, protectedHeader, payload: Buffer.from(payload) });
}

export function jwkOf(message: JwkMessage): Jwk {
  return toJson(JwkSchema, message) as Jwk;
}

export function signerOf({ kid, alg, publicKey, refreshAfter }: GetSignerResponse): Signer {
  if (!publicKey || !refreshAfter) throw new KeyturnError('internal', 'the answer holds no key');
  return { kid, alg, publicKey: jwkOf(publicKey), refreshAfter: Number(refreshAfter.seconds) };
}
