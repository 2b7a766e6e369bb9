import { ScalarType, create, fromBinary, toBinary, type DescMessage } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatDuration, parseDuration } from '../../src/core/duration.js';
import { ConfigError, KeyturnError } from '../../src/core/errors.js';
import { parseJson } from '../../src/core/json.js';
import { printable } from '../../src/core/text.js';
import { AuditService } from '../../src/gen/keyturn/v1/audit_pb.js';
import { ClientService } from '../../src/gen/keyturn/v1/client_pb.js';
import { KeySetService } from '../../src/gen/keyturn/v1/key_set_pb.js';
import {
  ListSigningKeysRequestSchema,
  SignRequestSchema,
  SigningKeyService,
} from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { formatAddress, parseAddress } from '../../src/transports/net/address.js';
import { screenBinary } from '../../src/transports/wire/decoding.js';
import { readQuery } from '../../src/transports/rest/query.js';
import { bindingsOf } from '../../src/transports/http/routes.js';
import { requestFromRest } from '../../src/transports/rest/transcode.js';

const RUNS = { seed: 1, numRuns: 2000 };
const METHODS = [SigningKeyService, KeySetService, ClientService, AuditService].flatMap(
  ({ methods }) => methods,
);

/** Whatever passes the screen must decode, since Connect decodes it with no help from Keyturn. */
const decode = (bytes: Uint8Array) => (
  screenBinary(SignRequestSchema, bytes),
  fromBinary(SignRequestSchema, bytes)
);

/** Text from the pieces that a parser cares about, with a little noise. */
const textOf = (...pieces: string[]) =>
  fc
    .array(
      fc.oneof(
        { weight: 12, arbitrary: fc.constantFrom(...pieces) },
        fc.string({ unit: 'binary', maxLength: 2 }),
      ),
    )
    .map((parts) => parts.join(''));

/** The result, or undefined after a clean refusal. Any other error fails the test. */
function attempt<T>(parse: () => T) {
  try {
    return parse();
  } catch (error) {
    if (!(
      error instanceof ConfigError ||
      (error instanceof KeyturnError && error.code === 'invalid_argument')
    ))
      throw error;
    expect(error.message).toBe(printable(error.message));
    return undefined;
  }
}

describe('durations', () => {
  test.each(Object.entries({ '900s': 900, '15m': 900, '1.1h': 3960, '90d': 7_776_000, '60': 60 }))(
    '%s',
    (text, seconds) => {
      expect(parseDuration('ttl', text)).toBe(seconds);
    },
  );

  test.each(['', '-1s', '1e3', '0x10', '15M', '1h30m', ' 1s', '1s\n', '١s', 'Infinity'])(
    '%j is refused',
    (text) => {
      expect(() => parseDuration('ttl', text)).toThrow(/^ttl .* is not a duration/);
    },
  );

  test('what is written is read back, and anything read is finite', () => {
    const property = fc.property(fc.nat(), textOf(...'0159.dhms-e'), (seconds, text) => {
      expect(parseDuration('ttl', formatDuration(seconds))).toBe(seconds);
      expect(attempt(() => parseDuration('ttl', text)) ?? 0).toBeLessThan(Infinity);
    });
    fc.assert(property, RUNS);
  });
});

test('an address is refused, or written so that it reads the same', () => {
  const pieces = textOf(
    'unix:',
    '/',
    '[',
    ']',
    '::1',
    '127.0.0.1',
    'host',
    ':',
    ':80',
    ':65536',
    '[::1]',
    '[ab]',
  );
  const property = fc.property(pieces, (text) => {
    const address = attempt(() => parseAddress('--listen', text));
    if (address) expect(parseAddress('--listen', formatAddress(address))).toEqual(address);
  });
  fc.assert(property, { ...RUNS, examples: [['unix:////a'], ['[::1]:80']] });
});

describe('JSON', () => {
  test('reads what JSON.parse reads, or refuses', () => {
    const pieces = textOf(...'{}[]:,"\\-.e01 ', '"a"', '"\\u0061"', '"\\""', 'null', '{"a":', '1.0');
    const property = fc.property(fc.oneof(pieces, fc.json({ stringUnit: 'binary' })), (text) => {
      const value = attempt(() => parseJson('it', text));
      // An inexact number is made infinite, for the rules to refuse.
      if (value !== undefined && !/\d{16}|e-?\d{3}/.test(text)) expect(value).toEqual(JSON.parse(text));
    });
    fc.assert(property, RUNS);
  });

  test('takes every document that JSON.stringify writes, and none with a member twice', () => {
    const escaped = (name: string) =>
      name.replace(/[^]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
    const property = fc.property(textOf(...'"\\:{a'), fc.json({ maxDepth: 4 }), (name, json) => {
      const first = `${JSON.stringify(name)} : ${json}`;
      expect(JSON.stringify(parseJson('it', `[{${first}},{${first}}]`))).toBe(
        JSON.stringify(JSON.parse(`[{${first}},{${first}}]`)),
      );
      expect(() => parseJson('it', `[{${first},"${escaped(name)}":0}]`)).toThrow(/twice/);
    });
    fc.assert(property, RUNS);
  });

  test('a whole number keeps its value or becomes infinite', () => {
    const property = fc.property(
      fc.bigInt(-(2n ** 56n), 2n ** 56n),
      fc.constantFrom('', '.000', '0e-1'),
      (whole, tail) => {
        fc.pre(whole !== 0n);
        const value = parseJson('it', `${whole}${tail}`) as number;
        if (Number.isFinite(value) || Number.isSafeInteger(Number(whole)))
          expect(String(value)).toBe(String(whole));
      },
    );
    fc.assert(property, RUNS);
  });
});

test('a query value arrives as it was sent', () => {
  const property = fc.property(textOf(...'&=+%[] a'), (kid) => {
    const query = new URLSearchParams({ 'filter[kid]': kid }).toString();
    expect(readQuery(ListSigningKeysRequestSchema, query)).toEqual({ filter: { kid } });
  });
  fc.assert(property, RUNS);
});

function fieldsIn(schema: DescMessage): DescMessage['fields'] {
  return schema.fields.flatMap((field) => [
    field,
    ...(field.message?.typeName.startsWith('keyturn.') ? fieldsIn(field.message) : []),
  ]);
}

test.each(METHODS.map((method) => [`${method.parent.name}.${method.name}`, method] as const))(
  'the transcoder gives %s a sound message, or refuses',
  (_, method) => {
    const { input } = method;
    const names = [
      ...fieldsIn(input).flatMap(({ name, jsonName }) => [name, jsonName]),
      '__proto__',
      'constructor',
    ];
    const name = fc.constantFrom(...names);
    const word = fc.constantFrom(
      '1',
      '-1',
      '1.5',
      '15m',
      'true',
      'off',
      'ACTIVE',
      '2030-01-31T12:00:00Z',
      '%',
      '',
    );
    const { object } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        word,
        fc.jsonValue({ maxDepth: 1 }),
        tie('object'),
        fc.array(tie('value'), { maxLength: 2 }),
      ),
      object: fc.dictionary(name, tie('value'), { maxKeys: 2 }),
    }));
    const pair = fc
      .tuple(name, fc.option(name), word)
      .map(([outer, inner, value]) => `${outer}${inner ? `[${inner}]` : ''}=${value}`);
    const query = fc.oneof(
      fc.constant(''),
      fc.array(pair, { maxLength: 2 }).map((pairs) => pairs.join('&')),
      textOf(...names, ...'[]=&%'),
    );
    let accepted = 0;
    const property = fc.property(query, object, (query, json) => {
      const request = { variables: {}, query, body: json as any };
      const message = attempt(() => requestFromRest(input, bindingsOf(method)[0]!, request));
      if (!message) return;
      accepted++;
      screenBinary(input, toBinary(input, message));
    });
    fc.assert(property, { ...RUNS, numRuns: 300 });
    expect([accepted > 0, Object.keys(Object.prototype)]).toEqual([true, []]);
  },
);

describe('protobuf', () => {
  test('requests use only the kinds of field that the readers know', () => {
    for (const field of METHODS.flatMap(({ input }) => fieldsIn(input))) {
      const singular =
        field.fieldKind === 'list'
          ? []
          : [ScalarType.BOOL, ScalarType.INT32, ScalarType.DOUBLE, ScalarType.BYTES];
      const known = field.scalar
        ? [ScalarType.STRING, ...singular].includes(field.scalar)
        : (field.message ?? singular.length);
      expect(known && field.number < 32 && field.fieldKind !== 'map' && !field.oneof, String(field)).toBe(
        true,
      );
    }
  });

  test('damaged bytes are decoded or refused', () => {
    const property = fc.property(
      fc.dictionary(fc.string(), fc.jsonValue()),
      fc.nat(),
      fc.nat(255),
      (claims: any, at, byte) => {
        const bytes = toBinary(SignRequestSchema, create(SignRequestSchema, { claims }));
        expect(JSON.stringify(decode(bytes).claims)).toBe(JSON.stringify(claims));
        bytes[at % bytes.length] = byte;
        attempt(() => decode(bytes));
      },
    );
    fc.assert(property, { ...RUNS, numRuns: 1000 });
  });
});
