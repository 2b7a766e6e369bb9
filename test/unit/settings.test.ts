import { ScalarType } from '@bufbuild/protobuf';
import { expect, test } from 'vitest';
import * as kind from '../../src/core/keys/setting-kinds.js';
import { SETTINGS, SETTING_NAMES } from '../../src/core/keys/settings.js';
import { KeySetSchema } from '../../src/gen/keyturn/v1/key_set_pb.js';

test('the table of settings and the message KeySet have the same fields, of the same kinds', () => {
  const KINDS = { STRING: 'text', BOOL: 'switch', INT32: 'number' };
  const fields = KeySetSchema.fields
    .filter(({ name }) => !['name', 'created_at', 'updated_at'].includes(name))
    .map((field) => {
      if (field.fieldKind === 'list') return [field.localName, 'texts'];
      if (field.message) return [field.localName, field.message.name.toLowerCase()];
      // Without presence, a setting that is left out could not be told from false or empty.
      expect(field.proto.proto3Optional, field.name).toBe(true);
      return [field.localName, KINDS[ScalarType[field.scalar!]]];
    });
  expect(Object.fromEntries(fields)).toEqual(
    Object.fromEntries(SETTING_NAMES.map((name) => [name, SETTINGS[name].kind])),
  );
});

test('a duration may be 0 only where that is its default', () => {
  expect(() => kind.duration(0, '').check!(0, 'overlap')).not.toThrow();
  expect(() => kind.duration(0, '').check!(-1, 'overlap')).toThrow('from 0s to');
  expect(() => kind.duration(60, '').check!(0, 'ttl')).toThrow('from 1s to');
});

test('a list takes its choices, each once', () => {
  const { check } = kind.anyOf<string>(['a', 'b'], '');
  expect(() => check!(['b', 'a'], 'list')).not.toThrow();
  expect(() => check!(['c'], 'list')).toThrow('list "c" is not supported; use one of a, b');
  expect(() => check!(['a', 'a'], 'list')).toThrow('twice');
});
