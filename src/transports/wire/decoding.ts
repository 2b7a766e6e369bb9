import { fromBinary, type DescMessage, type Message } from '@bufbuild/protobuf';
import type { Account } from '../../admission/account.js';
import { KeyturnError, invalid } from '../../core/errors.js';
import { isJsonObject, parseJson, type JsonObject } from '../../core/json.js';
import { CLAIMS_TOO_LARGE } from '../../core/jwt/claim-values.js';
import { parseClaims } from '../../core/jwt/claims.js';
import { MAX_BATCH, MAX_REQUEST_VALUES } from '../../core/limits.js';
import { decodeText } from '../../core/text.js';
import { SignBatchRequestSchema, SignRequestSchema } from '../../gen/keyturn/v1/signing_key_pb.js';
import { liftClaims, restoreClaims } from './claims-text.js';
import { screenWire } from './wire-screen.js';

export const BINARY_OPTIONS = { readUnknownFields: false };

const VALUE_LIMIT = {
  most: MAX_REQUEST_VALUES,
  refusal: invalid(`the body holds more than ${MAX_REQUEST_VALUES} values; send less at a time`),
};
/** At which level of a request's JSON its claims stand. */
const CLAIMS_DEPTH = new Map<DescMessage, number>([
  [SignRequestSchema, 1],
  [SignBatchRequestSchema, 3],
]);

export function notValid({ typeName }: DescMessage): KeyturnError {
  return invalid(`the request is not a valid ${typeName}; check its encoding, and that its text is UTF-8`);
}

function explained<T>(schema: DescMessage, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof KeyturnError ? error : notValid(schema);
  }
}

export function screenBinary(schema: DescMessage, bytes: Uint8Array): undefined {
  explained(schema, () => screenWire(schema, bytes));
}

export function parseBinary(schema: DescMessage, bytes: Uint8Array): Message {
  return explained(schema, () => fromBinary(schema, bytes, BINARY_OPTIONS));
}

export function decodeBinary(
  schema: DescMessage,
  bytes: Uint8Array,
  account: Account,
): Message | Promise<Message> {
  const parse = (): Message | Promise<Message> => account.compute(() => parseBinary(schema, bytes));
  return account.compute(() => screenBinary(schema, bytes))?.then(parse) ?? parse();
}

/** A batch that is not sound JSON fails as a whole. Claims that are only too large fail their own entry. */
function checkSyntax(claims: string): void {
  try {
    parseClaims('the body', claims);
  } catch (error) {
    if (error !== CLAIMS_TOO_LARGE) throw error;
  }
}

function parseBody(schema: DescMessage, bytes: Uint8Array): { json: JsonObject; lifted: string[] } {
  const text = decodeText('the body', bytes);
  const depth = CLAIMS_DEPTH.get(schema);
  const { rest, lifted } = depth === undefined ? { rest: text, lifted: [] } : liftClaims(text, depth);
  const json = rest.trim() === '' ? {} : parseJson('the body', rest, VALUE_LIMIT);
  if (!isJsonObject(json)) throw invalid('the body must be a JSON object');
  if (depth === 1) restoreClaims(json, lifted);
  else if (depth !== undefined && Array.isArray(json.requests))
    for (const entry of json.requests) restoreClaims(entry, lifted);
  return { json, lifted };
}

/** An empty body counts as an empty object. */
export async function decodeJson(
  schema: DescMessage,
  bytes: Uint8Array,
  account: Account,
): Promise<JsonObject> {
  const { json, lifted } = await account.compute(() => parseBody(schema, bytes));
  if (schema === SignBatchRequestSchema && lifted.length <= MAX_BATCH)
    for (const claims of lifted) await account.compute(() => checkSyntax(claims));
  return json;
}
