import type { Readable } from 'node:stream';
import type { Hold } from '../../admission/strangers.js';

// How much memory a stranger's requests can take. The figures are measured, and rounded up.

/** An HTTP/2 session, with the largest headers that never end. */
export const SESSION_BYTES = 128 * 1024;
const REQUEST_BYTES = 8 * 1024;
/** For each name and each value, beside its text. */
const HEADER_BYTES = 64;
/** For each piece of a body, though it holds a single byte. */
export const CHUNK_BYTES = 256;

/** Node keeps a header twice: as it came, and joined with others of its name. */
export function countHeaders(hold: Hold, rawHeaders: string[]): void {
  if (!hold.isReleased)
    hold.add(rawHeaders.reduce((sum, text) => sum + HEADER_BYTES + 2 * text.length, REQUEST_BYTES));
}

/** Also drops a body that nobody reads, which Node would keep. */
export function countBody(hold: Hold, body: Readable): void {
  if (!hold.isReleased) body.on('data', () => hold.add(CHUNK_BYTES));
  else if (body.readableFlowing === null) body.resume();
}
