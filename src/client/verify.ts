import { create } from '@bufbuild/protobuf';
import { VerifyRequestSchema, type VerifyRequest, type VerifyResponse } from '../gen/keyturn/v1/ledger_pb.js';
import { checkNoOthers, invalid } from './checks.js';
import type { InvalidReason, Verification, VerifyOptions } from './types.js';

export function verifyRequestOf(token: string, { audience, ...others }: VerifyOptions): VerifyRequest {
  checkNoOthers(others);
  if (typeof token !== 'string') throw invalid('the JWT must be a string');
  // The server would take an empty one for none, and accept any audience.
  if (audience !== undefined && (typeof audience !== 'string' || audience === ''))
    throw invalid('audience must be a string that is not empty');
  return create(VerifyRequestSchema, { token, audience: audience ?? '' });
}

export function verificationOf(answer: VerifyResponse): Verification {
  const { valid, reason, claims = {}, kid, keySet, recorded } = answer;
  return valid
    ? { valid, claims, kid: kid ?? '', keySet, recorded }
    : { valid, reason: reason as InvalidReason, kid, keySet, recorded };
}
