import { fromBinary, type DescMessage, type Message } from '@bufbuild/protobuf';
import { KeyturnError, invalid } from '../core/errors.js';
import { isJsonObject, parseJson, type JsonObject } from '../core/json.js';
import { decodeText } from '../core/text.js';
import { screenWire } from './wire-screen.js';

export function decodeBinary(schema: DescMessage, bytes: Uint8Array): Message {
  try {
    screenWire(schema, bytes);
    return fromBinary(schema, bytes, { readUnknownFields: false });
  } catch (error) {
    if (error instanceof KeyturnError) throw error;
    throw invalid(
      `the request is not a valid ${schema.typeName}; check its encoding, and that its text is UTF-8`,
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
