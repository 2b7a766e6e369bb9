import type { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { gunzip, inflate } from 'node:zlib';
import { KeyturnError, systemCodeOf } from '../core/errors.js';
import { MAX_ANONYMOUS_BYTES, MAX_REQUEST_BYTES } from '../core/limits.js';
import type { Rpc } from '../service/rpc.js';
import { CALLER_GONE } from './call.js';
import { headerOf, type Request, type Response } from './exchange.js';
import { BrokenFrame, ENVELOPE_BYTES, NOT_ONE_MESSAGE, UnknownEncoding } from './grpc-wire.js';

const DECOMPRESSORS = new Map([
  ['gzip', promisify(gunzip)],
  ['deflate', promisify(inflate)],
]);

/** The largest request, once decompressed. */
export function limitOf({ scope }: Rpc): number {
  return scope === 'none' ? MAX_ANONYMOUS_BYTES : MAX_REQUEST_BYTES;
}

function tooLarge(limit: number): KeyturnError {
  const message = `the request is larger than ${limit} bytes, once decompressed; send less at a time`;
  return new KeyturnError('resource_exhausted', message);
}

/** Gathers a body, and calls back with it or with why not. Only the first call back counts. */
export function collect(
  source: Readable & { aborted: boolean },
  limit: number,
  framing: number,
  resolve: (bytes: Buffer) => void,
  reject: (error: KeyturnError) => void,
): void {
  const chunks: Buffer[] = [];
  let size = 0;
  source.on('data', (chunk: Buffer) => {
    // The rest is read and dropped, since a caller that is still sending may not hear the answer.
    if ((size += chunk.length) <= limit + framing) chunks.push(chunk);
    else reject(tooLarge(limit));
  });
  source.on('end', () => {
    // HTTP/2 ends the body of a stream that was reset, and what has come so far may well parse.
    if (source.aborted) reject(CALLER_GONE);
    else resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks));
  });
}

function readRaw(request: Request, response: Response, limit: number, framing = 0): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(request.headers['content-length']) > limit + framing) throw tooLarge(limit);
    if (request.destroyed) throw CALLER_GONE;
    if (request.headers.expect !== undefined) response.writeContinue();
    collect(request, limit, framing, resolve, reject);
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

/** The one message in the body of a gRPC or gRPC-Web call. */
export function openEnvelope(bytes: Buffer, limit: number, encoding = 'identity'): Buffer | Promise<Buffer> {
  const message = bytes.subarray(ENVELOPE_BYTES);
  const length = bytes.length < ENVELOPE_BYTES ? -1 : bytes.readUInt32BE(1);
  if (length > limit) throw tooLarge(limit);
  if (length !== message.length) throw NOT_ONE_MESSAGE;
  if (bytes[0] === 0) return message;
  if (bytes[0] === 1 && encoding !== 'identity') return decompress(message, encoding, limit);
  throw new BrokenFrame("the message's compressed flag must be 0, or 1 together with a grpc-encoding");
}

export async function readEnvelope(request: Request, response: Response, limit: number): Promise<Buffer> {
  const bytes = await readRaw(request, response, limit, ENVELOPE_BYTES);
  return openEnvelope(bytes, limit, headerOf(request, 'grpc-encoding'));
}
