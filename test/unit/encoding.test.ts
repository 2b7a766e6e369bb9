import { create, toBinary } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SignResponseSchema } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { encodeBinary } from '../../src/server/encoding.js';

test("Sign's own encoder knows every field, and writes what the library would", () => {
  expect(SignResponseSchema.fields.map(({ localName }) => localName)).toEqual(['token', 'kid', 'expiresAt']);
  const text = fc.string({ unit: 'binary', minLength: 1, maxLength: 300, size: 'max' });
  const expiresAt = fc.integer({ min: 1000, max: 253_402_300_799_999 }).map(timestampFromMs);
  const holds = fc.property(fc.record({ token: text, kid: text, expiresAt }), (fields) => {
    const message = create(SignResponseSchema, fields);
    expect(encodeBinary(SignResponseSchema, message)).toEqual(
      Buffer.from(toBinary(SignResponseSchema, message)),
    );
  });
  fc.assert(holds, { seed: 5 });
});
