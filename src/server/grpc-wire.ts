import type { ServerHttp2Stream } from 'node:http2';
import { Code } from '@connectrpc/connect';
import { codeFromString } from '@connectrpc/connect/protocol-connect';
import { parseTimeout } from '@connectrpc/connect/protocol-grpc';
import { KeyturnError } from '../core/errors.js';
import { quote } from '../core/text.js';

// What the gRPC specification asks of both listeners.

/** A flag for compression, and the message's length. */
export const ENVELOPE_BYTES = 5;
export const ENCODINGS = ['identity', 'gzip', 'deflate'];
export const ACCEPT_ENCODING = { 'grpc-accept-encoding': ENCODINGS.join(',') };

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

export function grpcStatusOf(error: KeyturnError): Code {
  return error instanceof BrokenFrame ? Code.Internal : (codeFromString(error.code) ?? Code.Internal);
}

/** Past this, Node's timers fire at once. */
export const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A `grpc-timeout` in milliseconds; NaN if it is malformed. */
export function timeoutOf(header: string): number {
  return parseTimeout(header, Infinity).timeoutMs ?? NaN;
}

export function statusHeaders(contentType: string, code: Code, message: string): Record<string, string> {
  return {
    'content-type': contentType,
    'grpc-status': String(code),
    'grpc-message': encodeURI(message),
    ...ACCEPT_ENCODING,
  };
}

/** Answers with a status alone, which must take a single frame. */
export function sendTrailersOnly(stream: ServerHttp2Stream, code: Code, message: string): void {
  stream.respond(statusHeaders('application/grpc', code, message), { endStream: true });
}
