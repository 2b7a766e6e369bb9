import type { ServerHttp2Stream } from 'node:http2';
import { Code } from '@connectrpc/connect';
import { BrokenFrame, ENVELOPE_BYTES } from '../../admission/body.js';
import { KeyturnError, type ErrorCode } from '../../core/errors.js';

// What the gRPC specification asks of both listeners.

export const ENCODINGS = 'identity,gzip,deflate';
export const NO_SUCH_METHOD = new KeyturnError('unimplemented', 'Keyturn has no such method');

export function statusNamed(code: ErrorCode): Code {
  return Code[code.replace(/(?:^|_)(.)/g, (_, letter: string) => letter.toUpperCase()) as keyof typeof Code];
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
    'grpc-status': String(error instanceof BrokenFrame ? Code.Internal : statusNamed(error.code)),
    'grpc-message': encodeURI(error.message.toWellFormed()),
    'grpc-accept-encoding': ENCODINGS,
  };
}

/** Tells a caller that has had its answer to send no more. */
export function stopSending(stream: ServerHttp2Stream): void {
  if (!stream.readableEnded) setImmediate(() => stream.close());
}

/** Answers with headers alone, in a single frame, unless the stream has been reset. */
export function sendHeadersOnly(stream: ServerHttp2Stream, headers: Record<string, string | number>): void {
  if (stream.destroyed || stream.closed) return;
  stream.respond(headers, { endStream: true });
  stopSending(stream);
}

/** Trailers-Only. A client's retry policy counts a call as begun, and never repeats it, once it has had headers. */
export function sendStatus(
  stream: ServerHttp2Stream,
  error: KeyturnError,
  headers?: Record<string, string>,
): void {
  sendHeadersOnly(stream, Object.assign(statusHeaders('application/grpc', error), headers));
}
