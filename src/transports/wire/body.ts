import type { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { gunzip, gunzipSync, inflate, inflateSync } from 'node:zlib';
import { KeyturnError, systemCodeOf } from '../../core/errors.js';
import { MAX_ANONYMOUS_BYTES, MAX_REQUEST_BYTES } from '../../core/limits.js';
import { CALLER_GONE, type ServerCall } from '../../rpcs/call.js';
import type { Rpc } from '../../rpcs/rpc.js';
import { BrokenFrame, ENVELOPE_BYTES, NOT_ONE_MESSAGE, UnknownEncoding } from './grpc-wire.js';

// From the socket to a request's bytes, counted against its limit and its client's share before anything reads them.

export interface Body {
  source: Readable & { aborted: boolean };
  /** Whether it is one gRPC message. */
  enveloped: boolean;
  /** Its `content-length`, or NaN. */
  length: number;
  encoding: string | undefined;
}

const DECOMPRESSORS = new Map([
  ['gzip', { now: gunzipSync, later: promisify(gunzip) }],
  ['deflate', { now: inflateSync, later: promisify(inflate) }],
]);
/** So much is read, or inflated, before the client's share is asked. */
const FREE_BYTES = MAX_ANONYMOUS_BYTES + ENVELOPE_BYTES;
const MOST_CHUNKS = 8;
/** What a call holds beside its request. */
const CALL_BYTES = 256;

/** The largest request, once decompressed. */
export function limitOf({ scope }: Rpc): number {
  return scope === 'none' ? MAX_ANONYMOUS_BYTES : MAX_REQUEST_BYTES;
}

export function tooLarge(limit: number): KeyturnError {
  const message = `the request is larger than ${limit} bytes, once decompressed; send less at a time`;
  return new KeyturnError('resource_exhausted', message);
}

/** Calls back if the body has not come whole in that time. The time starts over when a body that was held back goes on. */
export function limitArrival(source: Readable, milliseconds: number, onLate: () => void): void {
  const timer = setTimeout(() => (source.isPaused() ? timer.refresh() : onLate()), milliseconds).unref();
  const stop = (): void => clearTimeout(timer);
  source
    .on('end', stop)
    .on('close', stop)
    .on('pause', () => source.once('resume', () => timer.refresh()));
}

function collect({ source, enveloped, length }: Body, call: ServerCall, limit: number): Promise<Buffer> {
  const most = limit + (enveloped ? ENVELOPE_BYTES : 0);
  return new Promise((resolve, reject) => {
    const gone = call.gone();
    if (gone) throw gone;
    let chunks: Buffer[] | undefined = [];
    /** A large body goes straight into one buffer, since it may come a byte at a time. */
    let whole: Buffer | undefined;
    let reserved: Promise<void> | undefined;
    let size = 0;
    const fail = (error: Error): void => {
      chunks = whole = undefined;
      // The rest is read and dropped, since a caller that is still sending may not hear the answer.
      source.resume();
      reject(error);
    };
    const reserve = (start: Buffer): void => {
      const expected = enveloped ? ENVELOPE_BYTES + start.readUInt32BE(1) : length || most;
      if (expected > most || size > expected) {
        fail(Math.max(expected, size) > most ? tooLarge(limit) : NOT_ONE_MESSAGE);
        return;
      }
      const begin = (): void => {
        if (chunks) start.copy((whole = Buffer.allocUnsafeSlow(expected)));
        source.resume();
      };
      const wait = call.ticket.take('arriving', expected);
      source.pause();
      if (wait) reserved = wait.then(begin, fail);
      else begin();
    };
    call.interrupt = fail;
    source.on('data', (chunk: Buffer) => {
      if (!chunks) return;
      size += chunk.length;
      if (size > most) fail(tooLarge(limit));
      else if (whole) {
        if (size > whole.length) fail(NOT_ONE_MESSAGE);
        else chunk.copy(whole, size - chunk.length);
      } else {
        // Each chunk costs hundreds of bytes, however few it holds.
        if (chunks.push(chunk) > MOST_CHUNKS) chunks = [Buffer.concat(chunks)];
        if (size > FREE_BYTES) reserve(Buffer.concat(chunks));
      }
    });
    const finish = (): void => {
      call.interrupt = undefined;
      // HTTP/2 ends the body of a stream that was reset, and what has come so far may well parse.
      if (source.aborted) fail(CALLER_GONE);
      else if (whole) resolve(whole.subarray(0, size));
      else if (chunks) resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks));
      chunks = whole = undefined;
    };
    // A paused stream ends all the same, if nothing is left to read.
    source.on('end', () => (reserved ? void reserved.then(finish) : finish()));
  });
}

/** The one message in the body of a gRPC or gRPC-Web call. */
function openEnvelope(bytes: Buffer, limit: number, encoding: string): [message: Buffer, encoding: string] {
  const message = bytes.subarray(ENVELOPE_BYTES);
  const length = bytes.length < ENVELOPE_BYTES ? -1 : bytes.readUInt32BE(1);
  if (length > limit) throw tooLarge(limit);
  if (length !== message.length) throw NOT_ONE_MESSAGE;
  if (bytes[0] === 0) return [message, 'identity'];
  if (bytes[0] === 1 && encoding !== 'identity') return [message, encoding];
  throw new BrokenFrame("the message's compressed flag must be 0, or 1 together with a grpc-encoding");
}

/** What it inflates to is not known beforehand, so a body that proves large waits until the largest would fit. */
async function decompress(
  bytes: Buffer,
  encoding: string,
  { ticket }: ServerCall,
  limit: number,
): Promise<Buffer> {
  const decompressor = DECOMPRESSORS.get(encoding.toLowerCase());
  if (!decompressor) throw new UnknownEncoding(encoding);
  const explain = (error: unknown): undefined => {
    if (systemCodeOf(error) !== 'ERR_BUFFER_TOO_LARGE')
      throw new BrokenFrame(`the body is not valid ${encoding}`);
    return undefined;
  };
  const small = await ticket.pace.run(() => {
    try {
      if (bytes.length > FREE_BYTES) return undefined;
      return bytes.length === 0 ? bytes : decompressor.now(bytes, { maxOutputLength: MAX_ANONYMOUS_BYTES });
    } catch (error) {
      explain(error);
      return undefined;
    }
  });
  await ticket.take('working', CALL_BYTES + (small?.length ?? limit));
  const inflated = small ?? (await decompressor.later(bytes, { maxOutputLength: limit }).catch(explain));
  if (!inflated) throw tooLarge(limit);
  ticket.hold('working', CALL_BYTES + inflated.length);
  return inflated;
}

/** Resolves once the request has come whole and its client has room for it. */
export async function receive(body: Body, call: ServerCall, limit: number): Promise<Buffer> {
  const { enveloped, encoding: named = 'identity' } = body;
  const raw = await collect(body, call, limit);
  const [sent, encoding] = enveloped ? openEnvelope(raw, limit, named) : [raw, named];
  const bytes = encoding === 'identity' ? sent : await decompress(sent, encoding, call, limit);
  const wait = encoding === 'identity' && call.ticket.take('working', CALL_BYTES + sent.length);
  if (wait) await wait;
  call.ticket.hold('arriving', 0);
  return bytes;
}
