import { fromBinary, type DescMessage, type Message } from '@bufbuild/protobuf';
import { invalid } from '../core/errors.js';
import { isJsonObject, parseJson, type JsonObject } from '../core/json.js';
import { decodeText } from '../core/text.js';

export function decodeBinary(schema: DescMessage, bytes: Uint8Array): Message {
  try {
    return fromBinary(schema, bytes, { readUnknownFields: false });
  } catch (error) {
    const tooDeep = error instanceof Error && error.message.includes('recursion');
    throw invalid(
      `the request is ${tooDeep ? 'nested too many levels deep' : `not a valid ${schema.typeName}`}`,
    );
  }
}

/** An empty body counts as an empty object. */
export function decodeJson(bytes: Uint8Array): JsonObject {
  const text = decodeText('the body', bytes);
  const json = text.trim() === '' ? {} : parseJson('the body', text);
  if (!isJsonObject(json)) throw invalid('the body must be a JSON object');
  return json;
}
