import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Readable } from 'node:stream';
import { Call, type Arrival } from '../../admission/call.js';
import type { Hold } from '../../admission/strangers.js';
import { HTTP_STATUS, type KeyturnError } from '../../core/errors.js';
import { subjectAltNameOf } from '../net/tls.js';

// What HTTP/1.1 and HTTP/2 have in common.

export type Request = (IncomingMessage | Http2ServerRequest) & Readable;
export type Response = (ServerResponse | Http2ServerResponse) & { hold: Hold };

export const JSON_TYPE = 'application/json';

export function openCall(request: Request, response: Response, protocol: Arrival['protocol']): Call {
  const headers = request.headers as Arrival['headers'];
  return new Call({
    protocol,
    headers,
    body: request,
    hold: response.hold,
    sendContinue: headers.expect === undefined ? undefined : () => response.writeContinue(),
    subjectAltName() {
      // A browser shows its certificate whichever page makes the call.
      if (headers.origin !== undefined) return undefined;
      return subjectAltNameOf('stream' in request ? request.stream.session : request.socket);
    },
  });
}

/** Sends a whole answer, with these headers alone. */
export function finish(
  response: Response,
  status: number,
  headers: OutgoingHttpHeaders,
  body?: string | Buffer,
): void {
  const common = response as ServerResponse;
  // A buffer is shared by all answers, or counted by its call.
  if (typeof body === 'string') response.hold.add(body.length);
  common.writeHead(status, headers);
  common.end(common.req.method === 'HEAD' ? undefined : body);
}

export function send(
  response: Response,
  status: number,
  headers: OutgoingHttpHeaders,
  body: string | Buffer,
): void {
  const usual = {
    'content-type': JSON_TYPE,
    'cache-control': 'no-store',
    'x-content-type-options': 'nosniff',
  };
  finish(
    response,
    status,
    Object.assign(usual, headers, { 'content-length': Buffer.byteLength(body) }),
    body,
  );
}

export function sendError(
  response: Response,
  { code, message }: KeyturnError,
  headers: OutgoingHttpHeaders = {},
  status: number = HTTP_STATUS[code],
): void {
  const challenge = code === 'unauthenticated' && { 'www-authenticate': 'Bearer' };
  send(response, status, { ...headers, ...challenge }, JSON.stringify({ code, message }));
}
