export { KeyturnClient } from './client.js';
export { KeyturnError, type ErrorCode } from './error.js';
export type {
  BatchEntry,
  BatchResult,
  CallOptions,
  ClientOptions,
  InvalidReason,
  Jwk,
  JwsInput,
  JwsSignature,
  KeySetOptions,
  SignedJwt,
  Signer,
  SignOptions,
  Verification,
  VerifyOptions,
} from './types.js';
