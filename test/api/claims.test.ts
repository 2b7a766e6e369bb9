import { create, toBinary } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { SignRequestSchema } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { startServer, type TestServer } from '../support/server.js';
import { claimsOf, newCredential } from './clients.js';
import { ALL_WIRES, BINARY_WIRES, JSON_WIRES, Wire, field, member } from './wire.js';

const ISSUER = 'https://issuer.example';
const ADDED = { iss: ISSUER, iat: expect.any(Number), exp: expect.any(Number), jti: expect.any(String) };
const inAnHour = Math.floor(Date.now() / 1000) + 3600;

let server: TestServer;
let limited: { authorization: string };

beforeAll(async () => {
  server = await startServer();
  await server.activeKey();
  await server.admin('PATCH', 'key-sets/default', { issuer: ISSUER });
  const policy = {
    key_sets: ['default'],
    audiences: ['api', 'jobs/*'],
    subjects: ['user-*'],
    max_ttl: '5m',
    fixed_claims: { tenant: { id: 7 } },
  };
  limited = { authorization: `Bearer ${await newCredential(server, 'limited', { policy })}` };
});

const struct = (claims: any) => toBinary(SignRequestSchema, create(SignRequestSchema, { claims }));
const nested = (levels: number, open: string, close: string) =>
  `{"deep":${open.repeat(levels - 1)}1${close.repeat(levels - 1)}}`;
const sized = (bytes: number) => `{"a":"${'é'.repeat(1000)}${'x'.repeat(bytes - 2008)}"}`;

/** Claims that every encoding can carry. A pattern is the refusal; without one they come out as they went in. */
const RULES: [string, RegExp?][] = [
  ['{}'],
  [`{"iss":"${ISSUER}","iat":5,"nbf":5,"exp":${inAnHour}.5,"jti":"mine","aud":[]}`],
  ['{"alg":"none","kid":"other","":null,"list":[[],{},null,false,0,""]}'],
  ['{"__proto__":{"exp":1},"constructor":1,"toJSON":"x","in":{"__proto__":[1]}}'],
  ['{"$typeName":"google.protobuf.Struct","fields":{"$typeName":"google.protobuf.Value"}}'],
  ['{"\ufeffsub":"\ufeffa","nul":"\\u0000\u2028😀"}'],
  ['{"n":[9007199254740991,-0.1,1e21,5e-324,1.7976931348623157e308]}'],
  [nested(32, '{"a":', '}')],
  [nested(32, '[', ']')],
  [sized(65_536)],
  [nested(33, '{"a":', '}'), /"deep" makes the claims more than 32 levels deep/],
  [nested(33, '[', ']'), /more than 32 levels deep/],
  [sized(65_537), /65537 bytes, over the limit/],
  ['{"id":9007199254740993}', /"id" holds a number/],
  ['{"id":[1e400]}', /"id" holds a number/],
  ['{"id":-0}', /"id" holds a number/],
  ['{"exp":1}', /in the past/],
  [`{"exp":${inAnHour + 86_400}}`, /max_ttl of 1d/],
  [`{"exp":${inAnHour}000}`, /not milliseconds/],
  [`{"exp":"${inAnHour}"}`, /"exp" must be a number/],
  ['{"exp":null}', /"exp" must be a number/],
  [`{"nbf":${inAnHour}}`, /"nbf" is after "exp"/],
  [`{"EXP":${inAnHour}}`, /could be read as "exp"/],
  ['{"iss":"other"}', /must be the key set's issuer/],
  ['{"sub":7}', /"sub" must be a string/],
  ['{"aud":["a",["b"]]}', /"aud" must be a string or a list of strings/],
];

const BREACHES: [string, RegExp][] = [
  ['{"sub":"user-1"}', /"aud" is missing/],
  ['{"sub":"user-1","aud":[]}', /"aud" is missing or empty/],
  ['{"sub":"user-1","aud":["api","bank"]}', /"aud" is "bank"/],
  ['{"sub":"user-1","aud":"api2"}', /"aud" is "api2"/],
  ['{"sub":"user-1","aud":"\ufeffapi"}', /"aud" is/],
  ['{"sub":"user-1","\\u0061ud":"bank"}', /"aud" is "bank"/],
  ['{"sub":"user-1","aud":"api","AUD":"bank"}', /"AUD" could be read as "aud"/],
  ['{"sub":"user-1","aud":"api","ſub":"root"}', /could be read as "sub"/],
  ['{"sub":"root","aud":"api"}', /"sub" is "root"/],
  ['{"__proto__":{"sub":"user-1","aud":"api"}}', /is missing/],
  ['{"sub":"user-1","aud":"api","tenant":{"id":7,"admin":true}}', /"tenant" is fixed/],
  ['{"sub":"user-1","aud":"api","tenant":null}', /"tenant" is fixed/],
  ['{"sub":"user-1","aud":"api","Tenant":1}', /could be read as "tenant"/],
  [`{"sub":"user-1","aud":"api","exp":${inAnHour}}`, /this client's max_ttl of 5m/],
];

/** What only JSON text can say. */
const TEXT_FAULTS: [string, RegExp][] = [
  ['{"sub":"user-1","aud":"bank","aud":"api"}', /"aud" twice/],
  ['{"sub":"user-1","aud":"api","\\u0061ud":"bank"}', /"aud" twice/],
  ['{"a":[{"b":1,"b":2}]}', /"b" twice/],
  ['{"pi":3.14159265358979323846}', /"pi" holds a number/],
  ['{"tiny":1e-400}', /"tiny" holds a number/],
  ['{"half":"\\ud800"}', /surrogate/],
  ['{"a":NaN}', /not valid JSON/],
  ['[]', /must be a JSON object/],
];

const refusal = (code: string, message: RegExp) => ({ code, message: expect.stringMatching(message) });

describe.each(ALL_WIRES.flatMap((name) => ['claims', 'claims_json'].map((form) => [name, form] as const)))(
  '%s, %s',
  (name, form) => {
    let wire: Wire;
    beforeAll(() => {
      wire = new Wire(server, name);
    });
    const sign = (text: string, headers?: object) => {
      if (form === 'claims_json') return wire.sign(wire.request(text), headers);
      return wire.sign(wire.json ? `{"claims":${text}}` : struct(JSON.parse(text)), headers);
    };
    const expectUnchanged = async (text: string) => {
      const { token, message } = await sign(text);
      expect(token, message).not.toBe('');
      // As entries, since a comparison of objects may pass over `__proto__`.
      expect(new Map(Object.entries(claimsOf(token)))).toEqual(
        new Map(Object.entries({ ...ADDED, ...JSON.parse(text) })),
      );
    };

    test('claims are signed as they are, or refused', async () => {
      for (const [text, message] of RULES) {
        if (!message) await expectUnchanged(text);
        else expect(await sign(text), text.slice(0, 80)).toMatchObject(refusal('invalid_argument', message));
      }
    });

    test('no spelling gets past a policy', async () => {
      for (const [text, message] of BREACHES)
        expect(await sign(text, limited), text).toMatchObject(refusal('permission_denied', message));
      for (const [text, message] of wire.json || form === 'claims_json' ? TEXT_FAULTS : [])
        expect(await sign(text, limited), text).toMatchObject(refusal('invalid_argument', message));

      const claims = claimsOf((await sign('{"sub":"user-1","aud":["api","jobs/a"]}', limited)).token);
      expect(claims).toEqual({ ...ADDED, sub: 'user-1', aud: ['api', 'jobs/a'], tenant: { id: 7 } });
      expect(claims.exp - claims.iat).toBe(300);
    });

    test('random claims make the round trip', async () => {
      const exact = (_: string, value: unknown) =>
        typeof value === 'number' && Math.abs(value) >= 2 ** 53 ? String(value) : value;
      const value = fc.jsonValue({ maxDepth: 5, stringUnit: 'binary' });
      const claims = fc.dictionary(fc.string({ unit: 'binary', minLength: 4 }), value);
      const property = fc.asyncProperty(claims, async (given) => {
        let hasControl = false;
        const text = JSON.stringify(
          given,
          (name, value) => ((hasControl ||= /\p{Cc}/u.test(name)), exact(name, value)),
        );
        if (hasControl)
          expect(await sign(text)).toMatchObject(refusal('invalid_argument', /control character/));
        else await expectUnchanged(text);
      });
      await fc.assert(property, { seed: name.length + form.length, numRuns: 25 });
    });
  },
);

const text = (value: string | Uint8Array) => field(3, value);
const claims = (...members: Buffer[]) => field(2, ...members);

test.each(BINARY_WIRES)('%s refuses protobuf that could be read in two ways', async (name) => {
  const wire = new Wire(server, name);
  const notUtf8 = Buffer.of(0x61, 0xff);
  const faults: [Uint8Array, RegExp][] = [
    [struct({ n: NaN }), /"n" holds a number/],
    [struct({ n: [-Infinity] }), /"n" holds a number/],
    [claims(member('aud', text('bank')), member('aud', text('api'))), /"aud" twice/],
    [Buffer.concat([claims(member('a', text('1'))), claims()]), /claims is given twice/],
    [Buffer.concat([field(3, '{"a":1}'), field(3, '{}')]), /claims_json is given twice/],
    [claims(member('a', Buffer.concat([text('1'), text('2')]))), /kind is given twice/],
    [claims(member('a', Buffer.of())), /without a kind/],
    [claims(field(1, field(1, 'a'))), /without a kind/],
    [claims(member('a', text(notUtf8))), /UTF-8/],
    [claims(member(notUtf8, text('a'))), /UTF-8/],
    [claims(member('a', text(Buffer.of(0xed, 0xa0, 0x80)))), /UTF-8/],
    [field(3, '{"a":"', notUtf8, '"}'), /UTF-8/],
    // The wrong wire type, and a Struct that ends inside its member.
    [Buffer.of(3 << 3, 2, 0x7b, 0x7d), /not a valid/],
    [Buffer.concat([Buffer.of(0x12, 1), member('a', text('1'))]), /not a valid/],
  ];
  for (const [bytes, message] of faults)
    expect(await wire.sign(bytes), String(message)).toMatchObject(refusal('invalid_argument', message));
  // A newer client may send fields that this version lacks.
  expect((await wire.sign(Buffer.concat([claims(), field(99, 'x')]))).code).toBe('ok');
});

test.each(JSON_WIRES)('%s refuses a request that is at odds with itself', async (name) => {
  const wire = new Wire(server, name);
  const faults: [string | Buffer, RegExp][] = [
    ['{}', /claims are missing/],
    ['{"claims":{},"claims_json":"{}"}', /not both/],
    [`{"claims":{"exp":${inAnHour}},"ttl":"1h"}`, /either ttl or/],
    ['{"claims":{},"ttl":0}', /from 1s/],
    ['{"claims":{},"ttl":"soon"}', /"soon" is not a duration/],
    ['{"claims":{},"typ":"a\\nb"}', /media type/],
    ['{"claims":{},"alg":"none"}', /"alg" is unknown/],
    [Buffer.from('{"claims":{"a":"é"}}', 'latin1'), /neither UTF-8/],
  ];
  for (const [body, message] of faults)
    expect(await wire.sign(body)).toMatchObject(refusal('invalid_argument', message));
});

test('a batch holds each entry to the policy and the limits', async () => {
  const good = '{"sub":"user-1","aud":"api"}';
  const deep = (levels: number) => `{"claims":${good.slice(0, -1)},${nested(levels, '{"a":', '}').slice(1)}}`;
  const entries = [
    deep(32),
    deep(33),
    `{"key_set":"other","claims":${good}}`,
    '{"claims":{"n":1e-400}}',
    '{"claims":{}}',
  ];
  const { results } = await server.ok('POST', '/api/v1/sign-batch', `{"requests":[${entries}]}`, {
    headers: limited,
  });
  expect(results.map(({ error }: any) => error?.code)).toEqual([
    undefined,
    'invalid_argument',
    'permission_denied',
    'invalid_argument',
    'permission_denied',
  ]);
});

test('the log has a line for each JWT and each refusal, and never a JWT', async () => {
  const wire = new Wire(server, 'gRPC on --grpc-listen');
  const headers = { ...limited, 'x-request-id': 'logged' };
  const { token } = await wire.sign(wire.request('{"sub":"user-\\n1","aud":"api"}'), headers);
  await wire.sign(wire.request('{"sub":"user-2","aud":["other"]}'), headers);
  const { jti, exp } = claimsOf(token);
  await expect
    .poll(() => server.logs.filter((line) => line.request_id === 'logged'))
    .toMatchObject([
      {
        event: 'jwt.signed',
        client: 'limited',
        kid: expect.any(String),
        sub: 'user-\n1',
        aud: 'api',
        jti,
        exp,
      },
      { event: 'jwt.refused', client: 'limited', code: 'permission_denied', sub: 'user-2', aud: ['other'] },
    ]);
  expect(JSON.stringify(server.logs)).not.toContain(token.split('.')[2]);
});
