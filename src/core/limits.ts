export const MAX_REQUEST_BYTES = 4 * 1024 * 1024;
/** For an RPC that takes no credential, so that strangers cannot fill the memory. */
export const MAX_ANONYMOUS_BYTES = 16 * 1024;
export const MAX_CLAIMS_BYTES = 64 * 1024;
/** No more than these fit in the largest claims, as each takes a character and a comma. */
export const MAX_CLAIMS_VALUES = MAX_CLAIMS_BYTES / 2;
export const MAX_CLAIMS_DEPTH = 32;
/** Of a header that the caller has built. A chain of certificates fits. */
export const MAX_HEADER_BYTES = 64 * 1024;
export const MAX_JWS_PAYLOAD_BYTES = 1024 * 1024;
/** Deep enough for the deepest claims inside a batch, shallow enough for every recursive reader. */
export const MAX_NESTING = 48;
export const MAX_BATCH = 1000;
/** A batch of up to so many entries is treated as single calls are. The Node client sends its `sign()` calls in such. */
export const SMALL_BATCH = 32;
/** The headers and claims of one batch's JWTs, as they are signed. Only fixed claims or certificates get it this far. */
export const MAX_BATCH_BYTES = 16 * 1024 * 1024;
/** Past every list's own limit. Millions of empty entries fit in a request, and decoding them takes a gigabyte. */
export const MAX_LIST = 10_000;
/** Decoded at once, in one request. A million fit, and decoding them takes seconds. */
export const MAX_REQUEST_VALUES = 100_000;
export const MAX_PER_PAGE = 1000;
/** Nimbus stops reading a JWKS at 51,200 bytes. */
export const LARGE_JWKS_BYTES = 50_000;
