export { KeyturnClient } from './client.js';
export { KeyturnError, type ErrorCode } from './error.js';
export type { BatchEntry, BatchResult, CallOptions, ClientOptions, SignedJwt, SignOptions } from './types.js';
