export const MAX_REQUEST_BYTES = 4 * 1024 * 1024;
/** For an RPC that takes no credential, so that strangers cannot fill the memory. */
export const MAX_ANONYMOUS_BYTES = 16 * 1024;
export const MAX_CLAIMS_BYTES = 64 * 1024;
export const MAX_CLAIMS_DEPTH = 32;
/** Deep enough for the deepest claims inside a batch, shallow enough for every recursive reader. */
export const MAX_NESTING = 48;
export const MAX_BATCH = 1000;
/** Past every list's own limit. Millions of empty entries fit in a request, and decoding them takes a gigabyte. */
export const MAX_LIST = 10_000;
/** In one binary request. More than the largest claims hold; a million fit, and decoding them takes seconds. */
export const MAX_STRUCT_VALUES = 100_000;
export const MAX_PER_PAGE = 1000;
/** Nimbus stops reading a JWKS at 51,200 bytes. */
export const LARGE_JWKS_BYTES = 50_000;
