import { promisify } from 'node:util';
import { gunzip, gunzipSync, inflate, inflateSync } from 'node:zlib';
import { KeyturnError, systemCodeOf } from '../core/errors.js';
import { MAX_ANONYMOUS_BYTES } from '../core/limits.js';
import { quote } from '../core/text.js';
import { CALLER_GONE, type Arrival, type Call } from './call.js';

// From the socket to a request's bytes, counted against its limit and its client's account before anything reads them.

/** Before a gRPC message: a flag for compression, and its length. */
export const ENVELOPE_BYTES = 5;

/** Bytes that cannot be unpacked. gRPC calls that `internal`; the log and the metrics blame the caller. */
export class BrokenFrame extends KeyturnError {
  constructor(message: string) {
    super('invalid_argument', message);
  }
}

export class UnknownEncoding extends KeyturnError {
  constructor(encoding: string) {
    super('unimplemented', `the compression ${quote(encoding)} is not supported; use gzip or deflate`);
  }
}

const NOT_ONE_MESSAGE = new KeyturnError('unimplemented', 'the body must be exactly one gRPC message');
const DECOMPRESSORS = new Map([
  ['gzip', { now: gunzipSync, later: promisify(gunzip) }],
  ['deflate', { now: inflateSync, later: promisify(inflate) }],
]);
/** So much is read, or inflated, before the client's account is asked. */
const FREE_BYTES = MAX_ANONYMOUS_BYTES + ENVELOPE_BYTES;
/** What a call holds beside its request. */
const CALL_BYTES = 256;
const EMPTY: Buffer = Buffer.alloc(0);

export function tooLarge(limit: number): KeyturnError {
  const message = `the request is larger than ${limit} bytes, once decompressed; send less at a time`;
  return new KeyturnError('resource_exhausted', message);
}

function mostBytes({ protocol }: Arrival, limit: number): number {
  return limit + (protocol === 'grpc' ? ENVELOPE_BYTES : 0);
}

/** Gives the go-ahead to a caller that waits for one, unless it has announced too much. */
export function askForBody(arrival: Arrival, limit: number): void {
  if (Number(arrival.headers['content-length']) > mostBytes(arrival, limit)) throw tooLarge(limit);
  arrival.sendContinue?.();
}

/** The body as it was sent. It is copied into one buffer, since it may come a byte at a time. */
export function collect(call: Call, limit: number): Promise<Buffer> {
  const { body: source, headers, protocol, hold } = call.arrival;
  const most = mostBytes(call.arrival, limit);
  let expected = Math.min(Number(headers['content-length']) || most, most);
  return new Promise((resolve, reject) => {
    if (source.destroyed) throw CALLER_GONE;
    let buffer: Buffer | undefined = EMPTY;
    let reserved: Promise<unknown> | undefined;
    let size = 0;
    const fail = (error: Error): void => {
      buffer = undefined;
      // The rest is read and dropped, since a caller that is still sending may not hear the answer.
      source.resume();
      reject(error);
    };
    const reserve = (start: Buffer): void => {
      if (protocol === 'grpc') expected = ENVELOPE_BYTES + start.readUInt32BE(1);
      if (expected > most) fail(tooLarge(limit));
      else if (size > expected) fail(NOT_ONE_MESSAGE);
      else {
        source.pause();
        reserved = Promise.resolve(call.take('arriving', expected)).then(() => source.resume(), fail);
      }
    };
    const append = (start: Buffer, chunk: Buffer): void => {
      buffer = start;
      if (size > start.length) {
        buffer = Buffer.allocUnsafe(
          reserved ? expected : Math.min(Math.max(size, 2 * start.length), expected),
        );
        buffer.set(start);
        // A small buffer keeps the whole of its pool.
        hold.add(buffer.buffer.byteLength - start.buffer.byteLength);
      }
      buffer.set(chunk, size - chunk.length);
      if (size > FREE_BYTES && !reserved && call.isAdmitted) reserve(buffer);
    };
    const finish = (): void => {
      call.interrupt = undefined;
      // HTTP/2 ends the body of a stream that was reset, and what has come so far may well parse.
      if (source.aborted) fail(CALLER_GONE);
      else if (buffer) resolve(size === buffer.length ? buffer : buffer.subarray(0, size));
      buffer = undefined;
    };
    call.interrupt = fail;
    source.on('data', (chunk: Buffer) => {
      if (!buffer) return;
      size += chunk.length;
      if (size > expected) fail(size > most ? tooLarge(limit) : NOT_ONE_MESSAGE);
      else append(buffer, chunk);
    });
    // A paused stream ends all the same, if nothing is left to read.
    source.on('end', () => (reserved ? void reserved.then(finish) : finish()));
  });
}

/** The one message in the body of a gRPC or gRPC-Web call. */
export function openEnvelope(
  bytes: Buffer,
  limit: number,
  encoding = 'identity',
): [message: Buffer, encoding: string] {
  const message = bytes.subarray(ENVELOPE_BYTES);
  const length = bytes.length < ENVELOPE_BYTES ? -1 : bytes.readUInt32BE(1);
  if (length > limit) throw tooLarge(limit);
  if (length !== message.length) throw NOT_ONE_MESSAGE;
  if (bytes[0] === 0) return [message, 'identity'];
  if (bytes[0] === 1 && encoding !== 'identity') return [message, encoding];
  throw new BrokenFrame("the message's compressed flag must be 0, or 1 together with a grpc-encoding");
}

function throwIfBroken(error: unknown, encoding: string): undefined {
  if (systemCodeOf(error) !== 'ERR_BUFFER_TOO_LARGE')
    throw new BrokenFrame(`the body is not valid ${encoding}`);
  return undefined;
}

/** Undefined if it is larger than a stranger may send. */
export function decompressSmall(bytes: Buffer, encoding: string): Buffer | undefined {
  const decompressor = DECOMPRESSORS.get(encoding.toLowerCase());
  if (!decompressor) throw new UnknownEncoding(encoding);
  try {
    if (bytes.length > FREE_BYTES) return undefined;
    return bytes.length === 0 ? bytes : decompressor.now(bytes, { maxOutputLength: MAX_ANONYMOUS_BYTES });
  } catch (error) {
    throwIfBroken(error, encoding);
    return undefined;
  }
}

/** What it inflates to is not known beforehand, so a body that proves large waits until the largest would fit. */
async function decompress(bytes: Buffer, encoding: string, call: Call, limit: number): Promise<Buffer> {
  let inflated = await call.account.compute(() => decompressSmall(bytes, encoding));
  await call.take('working', CALL_BYTES + (inflated?.length ?? limit));
  if (limit > MAX_ANONYMOUS_BYTES) {
    inflated ??= await DECOMPRESSORS.get(encoding.toLowerCase())
      ?.later(bytes, { maxOutputLength: limit })
      .catch((error: unknown) => throwIfBroken(error, encoding));
  }
  if (!inflated) throw tooLarge(limit);
  call.hold('working', CALL_BYTES + inflated.length);
  call.hold('arriving', 0);
  call.arrival.hold.add(inflated.buffer.byteLength);
  return inflated;
}

/** The request in a collected body, once its client has room for it. */
export function unpack(body: Buffer, call: Call, limit: number): Buffer | Promise<Buffer> {
  const { protocol, headers } = call.arrival;
  const [bytes, encoding = 'identity'] =
    protocol === 'grpc'
      ? openEnvelope(body, limit, headers['grpc-encoding'])
      : [body, headers['content-encoding']];
  if (encoding !== 'identity') return decompress(bytes, encoding, call, limit);
  const arrived = (): Buffer => {
    call.hold('arriving', 0);
    return bytes;
  };
  return call.take('working', CALL_BYTES + bytes.length)?.then(arrived) ?? arrived();
}
