import type { ServerHttp2Stream } from 'node:http2';
import { Code } from '@connectrpc/connect';
import { KeyturnError, type ErrorCode } from '../../core/errors.js';
import { quote } from '../../core/text.js';

// What the gRPC specification asks of both listeners.

/** A flag for compression, and the message's length. */
export const ENVELOPE_BYTES = 5;
export const ACCEPT_ENCODING = { 'grpc-accept-encoding': 'identity,gzip,deflate' };

export const NO_SUCH_METHOD = new KeyturnError('unimplemented', 'Keyturn has no such method');
export const NOT_ONE_MESSAGE = new KeyturnError('unimplemented', 'the body must be exactly one gRPC message');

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

export function statusNamed(code: ErrorCode): Code {
  return Code[code.replace(/(?:^|_)(.)/g, (_, letter: string) => letter.toUpperCase()) as keyof typeof Code];
}

export function grpcStatusOf(error: KeyturnError): Code {
  return error instanceof BrokenFrame ? Code.Internal : statusNamed(error.code);
}

export function envelope(message: Uint8Array): Buffer {
  const bytes = Buffer.allocUnsafe(ENVELOPE_BYTES + message.length);
  bytes[0] = 0;
  bytes.writeUInt32BE(message.length, 1);
  bytes.set(message, ENVELOPE_BYTES);
  return bytes;
}

export function statusHeaders(contentType: string, error: KeyturnError): Record<string, string> {
  return {
    'content-type': contentType,
    'grpc-status': String(grpcStatusOf(error)),
    'grpc-message': encodeURI(error.message.toWellFormed()),
    ...ACCEPT_ENCODING,
  };
}

/** Answers with headers alone, in a single frame, unless the stream has been reset. */
export function sendHeadersOnly(stream: ServerHttp2Stream, headers: Record<string, string | number>): void {
  if (stream.destroyed || stream.closed) return;
  stream.respond(headers, { endStream: true });
  // A caller that was refused and never stops sending would keep its stream for ever.
  if (!stream.readableEnded) setImmediate(() => stream.close());
}

export function sendStatus(
  stream: ServerHttp2Stream,
  error: KeyturnError,
  headers?: Record<string, string>,
): void {
  sendHeadersOnly(stream, Object.assign(statusHeaders('application/grpc', error), headers));
}
