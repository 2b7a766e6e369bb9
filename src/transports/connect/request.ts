import { toJsonString } from '@bufbuild/protobuf';
import { SLICE_MS } from '../../callers/pace.js';
import { invalid } from '../../core/errors.js';
import type { ServerCall } from '../../rpcs/call.js';
import type { Rpc } from '../../rpcs/rpc.js';
import { readBody } from '../http/body.js';
import type { Request, Response } from '../http/exchange.js';
import { limitOf } from '../wire/body.js';
import { decodeJson, screenBinary } from '../wire/decoding.js';
import { messageFromJson } from '../wire/from-json.js';
import { envelope } from '../wire/grpc-wire.js';

/** For Structs of tiny values, the slowest kind. */
const DECODED_BYTES_PER_MS = 10_000;

export interface Format {
  enveloped: boolean;
  json: boolean;
}

export function formatOf(request: Request): Format {
  const type = request.headers['content-type'] ?? '';
  return { enveloped: /^application\/grpc/i.test(type), json: /json/i.test(type) };
}

/** Connect reads protobuf's own JSON alone, and the API also takes the spellings of REST, such as `15m`. */
async function standardJson({ method: { input } }: Rpc, bytes: Buffer, call: ServerCall): Promise<Buffer> {
  const { pace } = call.ticket;
  const json = await decodeJson(input, bytes, pace);
  return pace.run(() => {
    const message = messageFromJson(input, json);
    try {
      return Buffer.from(toJsonString(input, message));
    } catch {
      throw invalid('the request has a duration or an update_mask that protobuf cannot hold');
    }
  });
}

/** The caller's request as Connect should read it: counted, decompressed, and known to have one meaning. */
export async function screenedBody(
  rpc: Rpc,
  request: Request,
  response: Response,
  call: ServerCall,
): Promise<Buffer> {
  if (/\?./.test(request.url ?? '')) throw invalid('only REST takes a query; put the fields in the message');
  const { enveloped, json } = formatOf(request);
  let bytes = await readBody(request, response, call, limitOf(rpc), enveloped);
  const { pace } = call.ticket;
  if (json) bytes = await standardJson(rpc, bytes, call);
  else await pace.run(() => screenBinary(rpc.method.input, bytes));
  // Connect decodes at once, outside the pace. That is paid for ahead, or many requests would share a turn.
  await pace.run(() => pace.spend(Math.min(bytes.length / DECODED_BYTES_PER_MS, SLICE_MS)));
  return enveloped ? envelope(bytes) : bytes;
}
