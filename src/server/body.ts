import { promisify } from 'node:util';
import { brotliDecompress, gunzip, inflate } from 'node:zlib';
import { KeyturnError, invalid, systemCodeOf } from '../core/errors.js';
import { MAX_REQUEST_BYTES } from '../core/limits.js';
import { quote } from '../core/text.js';
import { CALLER_GONE } from './call.js';
import { headerOf, type Request, type Response } from './exchange.js';

export const TOO_LARGE = new KeyturnError(
  'resource_exhausted',
  `the request is larger than ${MAX_REQUEST_BYTES} bytes (4 MiB), once decompressed; send less at a time`,
);

const ENVELOPE_BYTES = 5;
const DECOMPRESSORS = new Map([
  ['gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
  ['br', promisify(brotliDecompress)],
]);

function readRaw(request: Request, response: Response, limit: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(request.headers['content-length']) > limit) throw TOO_LARGE;
    if (request.destroyed) throw CALLER_GONE;
    if (request.headers.expect !== undefined) response.writeContinue();
    const chunks: Buffer[] = [];
    let size = 0;
    request.on('data', (chunk: Buffer) => {
      // The rest is read and dropped, since a caller that is still sending may not hear the answer.
      if ((size += chunk.length) <= limit) chunks.push(chunk);
      else reject(TOO_LARGE);
    });
    // HTTP/2 ends the body of a stream that was reset, and what has come so far may well parse.
    // eslint-disable-next-line @typescript-eslint/no-deprecated
    request.on('end', () => (request.aborted ? reject(CALLER_GONE) : resolve(Buffer.concat(chunks))));
    response.once('close', () => reject(CALLER_GONE));
  });
}

async function decompress(bytes: Buffer, encoding = 'identity'): Promise<Buffer> {
  if (encoding === 'identity') return bytes;
  const decompressor = DECOMPRESSORS.get(encoding.toLowerCase());
  if (!decompressor) {
    throw invalid(
      `the compression ${quote(encoding)} is not supported; use ${[...DECOMPRESSORS.keys()].join(', ')}`,
    );
  }
  try {
    return await decompressor(bytes, { maxOutputLength: MAX_REQUEST_BYTES });
  } catch (error) {
    throw systemCodeOf(error) === 'ERR_BUFFER_TOO_LARGE'
      ? TOO_LARGE
      : invalid(`the body is not valid ${encoding}`);
  }
}

/** The body of a REST or Connect call. */
export async function readBody(request: Request, response: Response): Promise<Buffer> {
  return decompress(
    await readRaw(request, response, MAX_REQUEST_BYTES),
    headerOf(request, 'content-encoding'),
  );
}

/** The one message of a gRPC or gRPC-Web call. */
export async function readEnvelope(request: Request, response: Response): Promise<Buffer> {
  const bytes = await readRaw(request, response, MAX_REQUEST_BYTES + ENVELOPE_BYTES);
  const length = bytes.length < ENVELOPE_BYTES ? -1 : bytes.readUInt32BE(1);
  if (length > MAX_REQUEST_BYTES) throw TOO_LARGE;
  const [flags = 0] = bytes;
  if (length < 0 || length !== bytes.length - ENVELOPE_BYTES || flags > 1) {
    throw invalid('the body must be exactly one gRPC message');
  }
  return decompress(
    bytes.subarray(ENVELOPE_BYTES),
    flags === 1 ? headerOf(request, 'grpc-encoding') : undefined,
  );
}
