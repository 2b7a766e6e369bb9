// `keyturn/client`: what a Node service imports to have JWTs signed and verified over gRPC. It runs in the user's
// process, so it imports only core and the generated messages, loads no native addon, and reads no variable.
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
