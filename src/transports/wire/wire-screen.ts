import { isUtf8 } from 'node:buffer';
import { ScalarType, type DescField, type DescMessage } from '@bufbuild/protobuf';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { ValueSchema } from '@bufbuild/protobuf/wkt';
import { invalid } from '../../core/errors.js';
import { MAX_LIST, MAX_NESTING, MAX_REQUEST_VALUES } from '../../core/limits.js';
import { memoize } from '../../core/memoize.js';
import { quote } from '../../core/text.js';

// The protobuf decoder makes silent choices: it keeps the last of two members, reads a Value without a kind as null,
// and ignores wire types and the ends of nested messages. Merging a repeated Struct also takes it quadratic time.

/** A level of JSON is two of protobuf: a Struct and a Value. */
const MAX_DEPTH = 2 * MAX_NESTING;
const NO_KIND = invalid('a Struct holds a Value without a kind; set string_value, number_value or another');

const TOO_MANY_VALUES = invalid(
  `the request's Structs hold more than ${MAX_REQUEST_VALUES} values; send fewer claims at a time`,
);

class Reader extends BinaryReader {
  values = 0;
  unknownFields = 0;
}

const fieldsByNumber = memoize((schema: DescMessage) => {
  const table: DescField[] = [];
  for (const field of schema.fields) table[field.number] = field;
  return table;
});

function fitsWireType(field: DescField, wireType: WireType): boolean {
  if (field.message || field.scalar === ScalarType.STRING || field.scalar === ScalarType.BYTES)
    return wireType === WireType.LengthDelimited;
  return wireType === (field.scalar === ScalarType.DOUBLE ? WireType.Bit64 : WireType.Varint);
}

function endOfNested(reader: Reader): number {
  return reader.uint32() + reader.pos;
}

/** One entry of a Struct or a map. Returns its name. */
function screenMember(value: DescMessage, reader: Reader, end: number, depth: number): string {
  let [name, hasValue]: [string | undefined, boolean] = [undefined, false];
  while (reader.pos < end) {
    const [number, wireType] = reader.tag();
    if (wireType !== WireType.LengthDelimited) throw new RangeError();
    if (number === 1 && name === undefined) name = reader.string(true);
    else if (number === 2 && !hasValue) {
      screenMessage(value, reader, endOfNested(reader), depth + 1);
      hasValue = true;
    } else throw new RangeError();
  }
  if (reader.pos !== end) throw new RangeError();
  if (!hasValue && value === ValueSchema) throw NO_KIND;
  return name ?? '';
}

function screenMessage(schema: DescMessage, reader: Reader, end: number, depth: number): void {
  if (depth > MAX_DEPTH) throw invalid('the request is nested too many levels deep');
  if (schema === ValueSchema && ++reader.values > MAX_REQUEST_VALUES) throw TOO_MANY_VALUES;
  const fields = fieldsByNumber(schema);
  let names: Set<string> | undefined;
  // A bit for each field number; the API's are all below 32.
  let seen = 0;
  let entries = 0;
  while (reader.pos < end) {
    const [number, wireType] = reader.tag();
    const field = fields[number];
    // A group, which proto3 does not have, could hide millions of fields in one.
    if (field ? !fitsWireType(field, wireType) : wireType === WireType.StartGroup) throw new RangeError();
    if (field?.fieldKind === 'map' && field.message) {
      const name = screenMember(field.message, reader, endOfNested(reader), depth);
      if ((names ??= new Set()).has(name))
        throw invalid(`a Struct has the member ${quote(name)} twice; send it once`);
      if (names.add(name).size > MAX_REQUEST_VALUES) throw TOO_MANY_VALUES;
      continue;
    }
    if (field && field.fieldKind !== 'list') {
      const bit = field.oneof ? 1 : 1 << number;
      if (seen & bit) throw invalid(`${(field.oneof ?? field).name} is given twice; send it once`);
      seen |= bit;
    } else if (field && field.message !== ValueSchema && ++entries > MAX_LIST)
      throw invalid(`${field.name} has far too many entries; split it`);
    if (field?.message) screenMessage(field.message, reader, endOfNested(reader), depth + 1);
    else if (field?.scalar === ScalarType.STRING) {
      if (!isUtf8(reader.bytes())) throw new RangeError();
    } else if (!field && ++reader.unknownFields > MAX_LIST)
      throw invalid('the request has far too many unknown fields');
    else reader.skip(wireType);
  }
  if (reader.pos !== end) throw new RangeError();
  if (schema === ValueSchema && seen === 0) throw NO_KIND;
}

/** Throws unless the bytes can be read in one way only: a KeyturnError where there is something to say. */
export function screenWire(schema: DescMessage, bytes: Uint8Array): void {
  screenMessage(schema, new Reader(bytes), bytes.length, 0);
}
