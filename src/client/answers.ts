import { timestampDate } from '@bufbuild/protobuf/wkt';
import type { Metadata } from '@grpc/grpc-js';
import type { SignBatchResponse_Result as Result } from '../gen/keyturn/v1/signing_key_pb.js';
import { errorFrom } from './channel.js';
import { KeyturnError, type ErrorCode } from './error.js';
import type { SignedJwt } from './types.js';

type Answer = Partial<Pick<Result, 'token' | 'kid' | 'expiresAt' | 'error'>>;

/** The answer of Sign, or one result of SignBatch. */
export function outcomeOf(answer: Answer | undefined, metadata: Metadata): SignedJwt | KeyturnError {
  const { token, kid, expiresAt, error } = answer ?? {};
  if (error) return errorFrom(error.code as ErrorCode, error.message, metadata);
  if (token && kid && expiresAt) return { token, kid, expiresAt: timestampDate(expiresAt) };
  return new KeyturnError('internal', 'the answer holds no JWT');
}
