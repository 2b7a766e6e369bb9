import type { Readable } from 'node:stream';
import type { Hold, Peer } from '../../admission/strangers.js';

// How much memory a stranger's requests can take. The figures are measured, and rounded up.

const REQUEST_BYTES = 8 * 1024;
/** For each name and each value, beside its text. */
const HEADER_BYTES = 64;
/** For each piece of a body, though it holds a single byte. */
export const CHUNK_BYTES = 256;
const PREFACE_BYTES = 24;
const FRAME_HEAD_BYTES = 9;
const HEADERS_FRAME = 1;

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

/** Node makes every request in a connection's first bytes before it shows one. So this may close it unread. */
export function countFirstBytes(peer: Peer, bytes: Buffer, isHttp2: boolean): void {
  let requests = isHttp2 ? 0 : bytes.toString('latin1').split('\n\r\n').length;
  for (let at = PREFACE_BYTES; isHttp2 && at + FRAME_HEAD_BYTES <= bytes.length;) {
    if (bytes[at + 3] === HEADERS_FRAME) requests++;
    at += FRAME_HEAD_BYTES + bytes.readUIntBE(at, 3);
  }
  peer.change(0, requests * REQUEST_BYTES);
  peer.change(0, -requests * REQUEST_BYTES);
}
