import { ScalarType, type DescEnum, type DescField, type DescMessage } from '@bufbuild/protobuf';
import { ALWAYS_ANSWERED } from '../../../api/always-answered.js';
import { HTTP_STATUS } from '../../../core/errors.js';
import { isWellKnown } from '../../wire/from-json.js';
import { isLeftOutIfEmpty, restNameOf } from '../jwk.js';
import { commentOf } from './comments.js';

export type Schema = Record<string, unknown>;
/** A request is read more generously than an answer is written, so a message has a schema for each. */
export type Direction = 'in' | 'out';

const SCALARS: Partial<Record<ScalarType, Schema>> = {
  [ScalarType.STRING]: { type: 'string' },
  [ScalarType.BYTES]: { type: 'string', contentEncoding: 'base64' },
  [ScalarType.BOOL]: { type: 'boolean' },
  [ScalarType.INT32]: { type: 'integer', format: 'int32' },
  [ScalarType.DOUBLE]: { type: 'number', format: 'double' },
};

const INLINE: Record<string, Schema> = {
  'google.protobuf.Struct': { type: 'object', additionalProperties: true },
  'google.protobuf.Timestamp': { type: 'string', format: 'date-time' },
};

const DURATION: Record<Direction, Schema> = {
  in: {
    description: '`900s`, `15m`, `2h`, `90d` or a number of seconds.',
    anyOf: [
      { type: 'string', pattern: '^\\d+(\\.\\d+)?[dhms]?$' },
      { type: 'number', minimum: 0 },
    ],
  },
  out: { description: 'Whole seconds, such as `900s`.', type: 'string', pattern: '^\\d+s$' },
};

function nameOf({ parent, name }: DescMessage | DescEnum): string {
  return (parent ? nameOf(parent) : '') + name;
}

function isAlwaysAnswered(field: DescField): boolean {
  if (isLeftOutIfEmpty(field)) return false;
  if (field.fieldKind === 'list' || field.message?.name === 'PageMeta') return true;
  if (!field.message && !field.proto.proto3Optional) return true;
  const always: Record<string, readonly string[]> = ALWAYS_ANSWERED;
  return always[field.parent.typeName]?.includes(field.localName) ?? false;
}

/** JSON Schemas for the JSON that src/transports/rest reads and writes. */
export class Schemas {
  /** Those that have been referred to so far. */
  readonly components: Record<string, Schema> = {};

  message(message: DescMessage, direction: Direction): Schema {
    const suffix = direction === 'in' ? 'Input' : '';
    if (message.typeName === 'google.protobuf.Duration')
      return this.refer(`Duration${suffix}`, () => DURATION[direction]);
    return INLINE[message.typeName] ?? this.described(message, suffix, direction);
  }

  /** An answer may gain members, but an unknown one in a request is refused. */
  object(fields: DescField[], direction: Direction, nullable = false): Schema {
    const properties = fields.map((field) => {
      const description = commentOf(field);
      const value = nullable ? this.change(field) : this.value(field, direction);
      const ignored = direction === 'in' && description.endsWith('Output only.') && { readOnly: true };
      return [
        restNameOf(field),
        { description, ...(nullable ? { anyOf: [value, { type: 'null' }] } : value), ...ignored },
      ] as const;
    });
    return {
      type: 'object',
      properties: Object.fromEntries(properties),
      ...(direction === 'in'
        ? { additionalProperties: false }
        : { required: fields.filter(isAlwaysAnswered).map(({ name }) => name) }),
    };
  }

  value(field: DescField, direction: Direction): Schema {
    const one = this.one(field, direction);
    return field.fieldKind === 'list' ? { type: 'array', items: one } : one;
  }

  refer(name: string, make: () => Schema): Schema {
    this.components[name] ??= make();
    return { $ref: `#/components/schemas/${name}` };
  }

  /** In a PATCH, a nested message's members may be null too. */
  private change(field: DescField): Schema {
    if (field.fieldKind !== 'message' || isWellKnown(field.message)) return this.value(field, 'in');
    return this.described(field.message, 'Change', 'in', true);
  }

  private described(message: DescMessage, suffix: string, direction: Direction, nullable = false): Schema {
    return this.refer(nameOf(message) + suffix, () => ({
      description: commentOf(message),
      ...this.object(message.fields, direction, nullable),
    }));
  }

  private one(field: DescField, direction: Direction): Schema {
    if (field.message) return this.message(field.message, direction);
    if (field.enum) {
      const values = field.enum.values.filter(({ number }) => number !== 0);
      return this.refer(nameOf(field.enum), () => ({
        description: values.map((value) => `- \`${value.name}\`: ${commentOf(value)}`).join('\n'),
        type: 'string',
        enum: values.map(({ name }) => name),
      }));
    }
    if (field.parent.name === 'Error' && field.name === 'code')
      return { type: 'string', enum: Object.keys(HTTP_STATUS) };
    const scalar = field.fieldKind !== 'map' && SCALARS[field.scalar];
    if (!scalar) throw new Error(`${field.toString()} has a type that the OpenAPI generator lacks`);
    return scalar;
  }
}
