import { CALLER_GONE, type ServerCall } from '../../rpcs/call.js';
import { receive, tooLarge } from '../wire/body.js';
import { ENVELOPE_BYTES } from '../wire/grpc-wire.js';
import { headerOf, type Request, type Response } from './exchange.js';

/** The request of a call on the main listener. `enveloped` is for gRPC and gRPC-Web. */
export function readBody(
  request: Request,
  response: Response,
  call: ServerCall,
  limit: number,
  enveloped = false,
): Promise<Buffer> {
  const length = Number(request.headers['content-length']);
  if (length > limit + (enveloped ? ENVELOPE_BYTES : 0)) throw tooLarge(limit);
  if (request.destroyed) throw CALLER_GONE;
  if (request.headers.expect !== undefined) response.writeContinue();
  const encoding = headerOf(request, enveloped ? 'grpc-encoding' : 'content-encoding');
  return receive({ source: request, enveloped, length, encoding }, call, limit);
}
