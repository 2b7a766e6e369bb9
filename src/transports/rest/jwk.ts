import type { DescField, DescMessage } from '@bufbuild/protobuf';
import { isJsonObject } from '../../core/json.js';
import { memoize } from '../../core/memoize.js';
import { JwkSchema } from '../../gen/keyturn/v1/signing_key_pb.js';
import { isWellKnown } from '../wire/from-json.js';

// REST writes protobuf's names and every list. A JWK follows RFC 7517 instead: no empty x5c, and a # in a name.

const { x5c, x5tS256 } = JwkSchema.field;

// By name, since the OpenAPI document is built from descriptors of its own.
const same = (a: DescField, b: DescField): boolean => a.toString() === b.toString();

export function restNameOf(field: DescField): string {
  return same(field, x5tS256) ? field.jsonName : field.name;
}

export function isLeftOutIfEmpty(field: DescField): boolean {
  return same(field, x5c);
}

const holdsJwk = memoize(
  (schema: DescMessage): boolean =>
    schema === JwkSchema ||
    schema.fields.some(({ message }) => message && !isWellKnown(message) && holdsJwk(message)),
);

function mendJwk(_name: string, value: unknown): unknown {
  if (!isJsonObject(value) || !(x5c.name in value)) return value;
  const { [x5tS256.name]: digest, ...members } = value;
  return digest ? { ...members, [x5tS256.jsonName]: digest } : { ...members, [x5c.name]: undefined };
}

/** For JSON.stringify. Answers without a JWK, such as Sign's, are spared its cost. */
export function replacerFor(schema: DescMessage): typeof mendJwk | undefined {
  return holdsJwk(schema) ? mendJwk : undefined;
}
