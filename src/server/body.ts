import { promisify } from 'node:util';
import { gunzip, inflate } from 'node:zlib';
import { KeyturnError, systemCodeOf } from '../core/errors.js';
import { MAX_ANONYMOUS_BYTES, MAX_REQUEST_BYTES } from '../core/limits.js';
import type { Rpc } from '../service/rpc.js';
import { CALLER_GONE } from './call.js';
import { headerOf, type Request, type Response } from './exchange.js';
import { BrokenFrame, NOT_ONE_MESSAGE, UnknownEncoding } from './grpc-wire.js';

const ENVELOPE_BYTES = 5;
const DECOMPRESSORS = new Map([
  ['gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
]);

/** The largest request, once decompressed. Health and reflection have no Rpc. */
export function limitOf(rpc: Rpc | undefined): number {
  return !rpc || rpc.scope === 'none' ? MAX_ANONYMOUS_BYTES : MAX_REQUEST_BYTES;
}

function tooLarge(limit: number): KeyturnError {
  const message = `the request is larger than ${limit} bytes, once decompressed; send less at a time`;
  return new KeyturnError('resource_exhausted', message);
}

function readRaw(request: Request, response: Response, limit: number, framing = 0): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(request.headers['content-length']) > limit + framing) throw tooLarge(limit);
    if (request.destroyed) throw CALLER_GONE;
    if (request.headers.expect !== undefined) response.writeContinue();
    const chunks: Buffer[] = [];
    let size = 0;
    request.on('data', (chunk: Buffer) => {
      // The rest is read and dropped, since a caller that is still sending may not hear the answer.
      if ((size += chunk.length) <= limit + framing) chunks.push(chunk);
      else reject(tooLarge(limit));
    });
    // HTTP/2 ends the body of a stream that was reset, and what has come so far may well parse.
    // eslint-disable-next-line @typescript-eslint/no-deprecated
    request.on('end', () => (request.aborted ? reject(CALLER_GONE) : resolve(Buffer.concat(chunks))));
    response.once('close', () => reject(CALLER_GONE));
  });
}

async function decompress(bytes: Buffer, encoding: string, limit: number): Promise<Buffer> {
  if (encoding === 'identity') return bytes;
  const decompressor = DECOMPRESSORS.get(encoding.toLowerCase());
  if (!decompressor) throw new UnknownEncoding(encoding);
  try {
    return bytes.length === 0 ? bytes : await decompressor(bytes, { maxOutputLength: limit });
  } catch (error) {
    throw systemCodeOf(error) === 'ERR_BUFFER_TOO_LARGE'
      ? tooLarge(limit)
      : new BrokenFrame(`the body is not valid ${encoding}`);
  }
}

/** The body of a REST or Connect call. */
export async function readBody(request: Request, response: Response, limit: number): Promise<Buffer> {
  const encoding = headerOf(request, 'content-encoding') ?? 'identity';
  return decompress(await readRaw(request, response, limit), encoding, limit);
}

/** The one message of a gRPC or gRPC-Web call. */
export async function readEnvelope(request: Request, response: Response, limit: number): Promise<Buffer> {
  const bytes = await readRaw(request, response, limit, ENVELOPE_BYTES);
  const message = bytes.subarray(ENVELOPE_BYTES);
  const length = bytes.length < ENVELOPE_BYTES ? -1 : bytes.readUInt32BE(1);
  if (length > limit) throw tooLarge(limit);
  if (length !== message.length) throw NOT_ONE_MESSAGE;
  if (bytes[0] === 0) return message;
  const encoding = headerOf(request, 'grpc-encoding') ?? 'identity';
  if (bytes[0] === 1 && encoding !== 'identity') return decompress(message, encoding, limit);
  throw new BrokenFrame("the message's compressed flag must be 0, or 1 together with a grpc-encoding");
}
