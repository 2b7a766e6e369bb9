import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ConfigError } from '../../src/core/errors.js';
import { parsePkcs11Uri, TOKEN_ATTRIBUTES } from '../../src/hsm/uri.js';

const SEEDED = { seed: 7512, numRuns: 3000 };

test.each(['/run/pin', 'file:/run/pin', 'file:///run/pin', 'file://localhost/run/pin', '%2Frun%2Fpin'])(
  'pin-source=%s names the file',
  (source) => {
    expect(parsePkcs11Uri(` PKCS11:Token=a+b%20c?module-path=/m.so&pin-source=${source}\r\n`)).toEqual({
      modulePath: '/m.so',
      pinFile: '/run/pin',
      attributes: { token: 'a+b c' },
    });
  },
);

test.each([
  ['/usr/lib/s3cret.so', 'must start with "pkcs11:"'],
  ['pkcs11:token=s3cret', 'has no module-path'],
  ['pkcs11:?module-path=m&pin-value=s3cret', 'use pin-source or KEYTURN_PIN'],
  ['pkcs11:?module-path=m&s3cret', 'not NAME=VALUE'],
  ['pkcs11:object=s3cret?module-path=m', 'has "object" before the "?"'],
  ['pkcs11:?module-path=m&token=s3cret', 'has "token" after the "?"'],
  ['pkcs11:token=s3cret;token=b?module-path=m', 'has token twice'],
  ['pkcs11:token=s3cret%?module-path=m', 'broken percent-encoding'],
  ['pkcs11:token=s3cret%00a?module-path=m', 'has a NUL'],
  ['pkcs11:slot-id=s3cret?module-path=m', 'not a decimal number'],
  ['pkcs11:library-version=s3cret?module-path=m', 'not MAJOR.MINOR'],
  ['pkcs11:?module-path=m&pin-source=|s3cret', 'not a file'],
  ['pkcs11:?module-path=m&pin-source=file:', 'not a file'],
  ['pkcs11:?module-path=m&pin-source=file://s3cret/pin', 'not a file'],
  ['pkcs11:?module-path=m&pin-source=https://s3cret/pin', 'not a file'],
])('%s is refused without repeating a value', (uri, message) => {
  expect(() => parsePkcs11Uri(uri)).toThrow(message);
  expect(() => parsePkcs11Uri(uri)).not.toThrow('s3cret');
});

test('padding and a slot in hex are taken as tools print them', () => {
  expect(parsePkcs11Uri('pkcs11:model=SLB9670%00%00;slot-id=0x4e68?module-path=m').attributes).toEqual({
    model: 'SLB9670',
    'slot-id': '0x4e68',
  });
});

test('whatever is percent-encoded comes back as it was', () => {
  const text = fc.string({ unit: 'binary', minLength: 1 }).filter((value) => !value.includes('\0'));
  const name = fc.constantFrom(...TOKEN_ATTRIBUTES.filter((each) => !/-(id|version)$/.test(each)));
  fc.assert(
    fc.property(fc.dictionary(name, text), text, (attributes, modulePath) => {
      const path = Object.entries(attributes).map(([key, value]) => `${key}=${encodeURIComponent(value)}`);
      const uri = `pkcs11:${path.join(';')}?module-path=${encodeURIComponent(modulePath)}`;
      expect(parsePkcs11Uri(uri)).toEqual({ attributes, modulePath });
    }),
    SEEDED,
  );
});

test('any text gives a URI or one printable line of refusal', () => {
  const names = [...TOKEN_ATTRIBUTES, 'module-path', 'pin-source', 'pin-value', '__proto__', 'constructor'];
  const piece = fc.oneof(
    fc.constantFrom(...names.map((name) => `${name}=`)),
    fc.constantFrom(';', '?', '&', '=', '%', '%00', '%c3', '%41', '1', 'file:', '\n', '\x1b', '\ud800'),
    fc.string({ unit: 'binary', maxLength: 3 }),
  );
  const part = fc.array(piece, { maxLength: 4 }).map((pieces) => pieces.join(''));
  const outcomes = new Set();
  fc.assert(
    fc.property(part, part, (path, query) => {
      let result;
      try {
        result = parsePkcs11Uri(`pkcs11:${path}?module-path=m${query}`);
      } catch (error) {
        expect(error).toBeInstanceOf(ConfigError);
        expect((error as Error).message).toMatch(/^the PKCS#11 URI \P{Cc}+$/u);
      }
      outcomes.add(result === undefined);
      expect(JSON.stringify(result ?? '')).not.toContain('\\u0000');
    }),
    SEEDED,
  );
  expect(outcomes.size).toBe(2);
});
