import {
  ScalarType,
  create,
  fromJson,
  type DescEnum,
  type DescField,
  type DescMessage,
  type Message,
} from '@bufbuild/protobuf';
import { TimestampSchema } from '@bufbuild/protobuf/wkt';
import { parseDuration } from '../../core/duration.js';
import { invalid } from '../../core/errors.js';
import { isJsonObject, type Json, type JsonObject } from '../../core/json.js';
import { checkClaimValues } from '../../core/jwt/claim-values.js';
import { MAX_LIST } from '../../core/limits.js';
import { quote, snakeCase } from '../../core/text.js';

// Protobuf's JSON form, read with the API's own durations and with errors that name a field and repeat no secret.
// A query has only text, so numbers and flags may come as strings.

function wrong(path: string, expected: string): Error {
  return invalid(`${path} must be ${expected}`);
}

function readText(value: Json, path: string): string {
  if (typeof value !== 'string') throw wrong(path, 'a string');
  return value;
}

function readNumber(value: Json): number {
  if (typeof value === 'number') return value;
  return typeof value === 'string' && /^-?\d{1,20}(\.\d{1,20})?$/.test(value) ? Number(value) : NaN;
}

/** Either alphabet, padded or not. */
function readBytes(value: Json, path: string): Uint8Array {
  const text = readText(value, path).replace(/==?$/, '');
  const bytes = Buffer.from(text, 'base64');
  if (bytes.toString('base64url') === text.replaceAll('+', '-').replaceAll('/', '_')) return bytes;
  throw wrong(path, 'bytes in base64');
}

function readScalar(type: ScalarType, value: Json, path: string): unknown {
  if (type === ScalarType.STRING) return readText(value, path);
  if (type === ScalarType.BYTES) return readBytes(value, path);
  if (type === ScalarType.BOOL) {
    if (typeof value !== 'boolean' && value !== 'true' && value !== 'false')
      throw wrong(path, 'true or false');
    return value === true || value === 'true';
  }
  const number = readNumber(value);
  const given = typeof value === 'string' ? `, not ${quote(value)}` : '';
  if (type === ScalarType.DOUBLE) {
    if (!Number.isFinite(number)) throw wrong(path, `a number${given}`);
  } else if (type !== ScalarType.INT32) throw new Error(`${path} has a type that the JSON reader lacks`);
  else if ((number | 0) !== number) throw wrong(path, `a whole number below 2147483648${given}`);
  return number;
}

function readEnum({ values }: DescEnum, value: Json, path: string): number {
  const wanted = typeof value === 'string' ? value.toUpperCase() : value;
  const found = values.find(({ name, number }) => wanted === name || wanted === number);
  if (found) return found.number;
  throw wrong(path, `one of ${values.flatMap(({ name, number }) => (number === 0 ? [] : name)).join(', ')}`);
}

const WELL_KNOWN: Record<string, (value: Json, path: string) => unknown> = {
  'google.protobuf.Struct'(value, path) {
    if (!isJsonObject(value)) throw wrong(path, 'a JSON object');
    // Every other Struct of the API holds claims.
    if (!path.endsWith('claim_values')) checkClaimValues(value);
    return value;
  },
  'google.protobuf.Duration'(value, path) {
    if (typeof value !== 'string' && typeof value !== 'number')
      throw wrong(path, 'a duration, such as "15m"');
    const seconds = value === 'off' && path.endsWith('period') ? 0 : parseDuration(path, String(value));
    return { seconds: BigInt(Math.floor(seconds)), nanos: Math.round((seconds % 1) * 1e9) };
  },
  'google.protobuf.Timestamp'(value, path) {
    try {
      const text = readText(value, path);
      // Date reads February 30 as a day in March.
      const local = text.slice(0, 19);
      if (!new Date(`${local}Z`).toISOString().startsWith(local)) throw new RangeError();
      return fromJson(TimestampSchema, text);
    } catch {
      throw wrong(
        path,
        'an RFC 3339 time that exists, such as 2030-01-31T12:00:00Z (in a query, + is written %2B)',
      );
    }
  },
  'google.protobuf.FieldMask': (value, path) => ({
    paths: readText(value, path).split(',').filter(Boolean).map(snakeCase),
  }),
};

function readOne(field: DescField, value: Json, path: string): unknown {
  if (field.enum) return readEnum(field.enum, value, path);
  if (!field.message) return readScalar(field.scalar, value, path);
  const wellKnown = WELL_KNOWN[field.message.typeName];
  if (wellKnown) return wellKnown(value, path);
  if (!isJsonObject(value)) throw wrong(path, 'a JSON object');
  return readFields(field.message, value, `${path}.`);
}

export function isWellKnown({ typeName }: DescMessage): boolean {
  return typeName.startsWith('google.protobuf.');
}

export function fieldNamed(schema: DescMessage, name: string): DescField | undefined {
  return schema.fields.find((field) => field.name === name || field.jsonName === name);
}

/** The fields of a message. One that is null is there, as undefined. `prefix` goes before its name in errors. */
export function readFields(schema: DescMessage, json: JsonObject, prefix = ''): Record<string, unknown> {
  const fields: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(json)) {
    const field = fieldNamed(schema, name);
    if (!field) {
      const known = schema.fields.map((each) => each.name).join(', ') || 'none';
      throw invalid(`the field ${quote(prefix + name)} is unknown; the fields are: ${known}`);
    }
    const path = prefix + field.name;
    if (field.localName in fields) throw invalid(`${path} is given twice; send it once`);
    if (value === null) fields[field.localName] = undefined;
    else if (field.fieldKind !== 'list') fields[field.localName] = readOne(field, value, path);
    else if (!Array.isArray(value)) throw wrong(path, 'a list');
    else if (value.length > MAX_LIST) throw invalid(`${path} has far too many entries; split it`);
    else fields[field.localName] = value.map((item, index) => readOne(field, item, `${path}[${index}]`));
  }
  return fields;
}

export function messageFromJson(schema: DescMessage, json: JsonObject): Message {
  return create(schema, readFields(schema, json));
}
