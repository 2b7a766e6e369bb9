export const MAX_REQUEST_BYTES = 4 * 1024 * 1024;
export const MAX_CLAIMS_BYTES = 64 * 1024;
export const MAX_CLAIMS_DEPTH = 32;
export const MAX_BATCH = 1000;
export const MAX_PER_PAGE = 1000;
/** Nimbus stops reading a JWKS at 51,200 bytes. */
export const LARGE_JWKS_BYTES = 50_000;
