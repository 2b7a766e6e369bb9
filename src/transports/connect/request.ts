import { toJsonString, type DescMessage } from '@bufbuild/protobuf';
import { createAsyncIterable } from '@connectrpc/connect/protocol';
import { SLICE_MS, type Account } from '../../admission/account.js';
import type { Call } from '../../admission/call.js';
import type { Rpc } from '../../admission/gate.js';
import { invalid } from '../../core/errors.js';
import type { Request } from '../http/exchange.js';
import { decodeJson, screenBinary } from '../wire/decoding.js';
import { messageFromJson } from '../wire/from-json.js';
import { envelope } from '../wire/grpc-wire.js';

/** For Structs of tiny values, the slowest kind. */
const DECODED_BYTES_PER_MS = 10_000;

/** Or gRPC-Web. */
export function isGrpc({ headers }: Request): boolean {
  return /^application\/grpc/i.test(headers['content-type'] ?? '');
}

/** Connect reads protobuf's own JSON alone, and the API also takes the spellings of REST, such as `15m`. */
async function standardJson(schema: DescMessage, bytes: Buffer, account: Account): Promise<Buffer> {
  const json = await decodeJson(schema, bytes, account);
  return account.compute(() => {
    const message = messageFromJson(schema, json);
    try {
      return Buffer.from(toJsonString(schema, message));
    } catch {
      throw invalid('the request has a duration or an update_mask that protobuf cannot hold');
    }
  });
}

/** The caller's request as Connect should read it, known to have one meaning. */
export async function screened(
  { method: { input } }: Rpc,
  request: Request,
  sent: Buffer,
  { account }: Call,
): Promise<AsyncIterable<Buffer>> {
  if (/\?./.test(request.url ?? '')) throw invalid('only REST takes a query; put the fields in the message');
  let bytes = sent;
  if (/json/i.test(request.headers['content-type'] ?? '')) bytes = await standardJson(input, sent, account);
  else await account.compute(() => screenBinary(input, sent));
  // Connect decodes at once, whatever time the client has left. That is paid for ahead, or many would share a turn.
  await account.compute(() => account.spend(Math.min(bytes.length / DECODED_BYTES_PER_MS, SLICE_MS)));
  return createAsyncIterable([isGrpc(request) ? envelope(bytes) : bytes]);
}
