import { join } from 'node:path';
import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { ExternalJWTSigner } from '../../src/gen/kubernetes/v1/signer_pb.js';
import { newCredential } from '../api/clients.js';
import { inSeconds, inputOf, segment, signJws } from '../issuers/support.js';
import { forge, startVerifying, verdict } from '../ledger/support.js';
import { tempDir } from '../support/cleanup.js';
import { grpcClient } from '../support/grpc.js';
import type { TestServer } from '../support/server.js';
import { startReaders } from './readers.js';

// Each case is first shown to fool a real reader, and then to be refused on every way to a signature.

const EXP = inSeconds(3000);
const raw = String.raw;
const deep = (levels: number) => '['.repeat(levels) + ']'.repeat(levels);
const withExp = (members: string) => `{"exp":${EXP},${members}}`;
const payloadOf = (jwt: string) => Buffer.from(jwt.split('.')[1]!, 'base64url').toString();

const USERS = { subjects: ['user-*'] };
const FIXED = { fixed_claims: { realm_access: { roles: ['user'] } } };
const ROLES = { claim_values: { 'realm_access.roles': ['user'] } };
const MODE = { fixed_claims: { mode: 'read/only' } };

let server: TestServer;
let key: any;
let credential: string;
let cluster: ReturnType<typeof grpcClient>;
let readers: Awaited<ReturnType<typeof startReaders>>;

beforeAll(async () => {
  const socket = join(tempDir(), 'signer.sock');
  [server, readers] = await Promise.all([
    startVerifying({ args: ['--kubernetes-socket', socket] }),
    startReaders(['sub', 'mode']),
  ]);
  key = await server.activeKey();
  credential = await newCredential(server, 'limited');
  cluster = grpcClient(`unix:${socket}`);
});

async function limitTo(policy: object | null) {
  await server.admin('PATCH', 'clients/limited', { policy: null });
  await server.admin('PATCH', 'clients/limited', { policy });
}

const sign = async (claims_json: string) =>
  (await server.rest('POST', '/api/v1/sign', { claims_json }, { credential })).body;
const signAsItIs = (claims: string, header = '{"alg":"ES256"}') =>
  signJws(server, { signing_input: inputOf(header, claims) }, credential);

/** For each way, `signed` or the refusal. The socket of Kubernetes has no policy. */
async function everyWay(policy: object | null, claims: string) {
  await limitTo(policy);
  const batch = { requests: [{ claims_json: claims }] };
  const [result] = (await server.ok('POST', '/api/v1/sign-batch', batch, { credential })).results;
  const answers = [await sign(claims), result.error ?? result, await signAsItIs(claims)];
  if (!policy)
    answers.push(
      await cluster.call(ExternalJWTSigner.method.sign, { claims: segment(claims) }).catch((error) => error),
    );
  return answers.map(({ message }) => message ?? 'signed');
}

test.each<[keyof typeof readers, object | null, string, string, string, string]>([
  ['json-c', USERS, raw`"sub":"user-1","sub\u0000":"root"`, 'sub', 'root', 'control character'],
  ['json-c', null, raw`"sub":"a","sub\u0000x":"root"`, 'sub', 'root', 'control character'],
  ['json-c', null, raw`"sub":"root\u0000x"`, 'sub', 'root', 'holds a NUL'],
  ['Go', null, '"sub":"a","Sub":"root"', 'sub', 'root', 'could be read as "sub"'],
  ['Go', null, '"ſUB":"root"', 'sub', 'root', 'could be read as "sub"'],
  ['Go', null, '"jti":"a","JTI":"b"', 'jti', 'b', 'could be read as "jti"'],
  ['Go', null, '"aud":"a","Aud":"bank"', 'aud', 'bank', 'could be read as "aud"'],
  ['Go', null, '"iss":"a","iſſ":"b"', 'iss', 'b', 'could be read as "iss"'],
  ['Go', { claim_values: { kind: ['a'] } }, '"\u212aind":"admin"', 'kind', 'admin', 'could be read as'],
  [
    'Go',
    { claim_values: { role: ['a'], Role: ['admin'] } },
    '"Role":"admin"',
    'role',
    'admin',
    'holds "admin"',
  ],
  ['a copy in JavaScript', null, '"__proto__":{"sub":"root"}', 'sub', 'root', 'could be read as "sub"'],
  [
    'a copy in JavaScript',
    { claim_values: { role: ['a'] } },
    '"__proto__":{"role":"admin"}',
    'role',
    'admin',
    'could be read as',
  ],
  [
    "Keyturn's sign-in",
    FIXED,
    '"realm_access":{"roles":["user"]},"realm_access.roles":["admin"]',
    'realm_access.roles',
    'admin',
    'could be read as',
  ],
  [
    "Keyturn's sign-in",
    FIXED,
    '"realm_access":{"roles":["user"]},"realm_access.more":["admin"]',
    'realm_access.more',
    'admin',
    'could be read as',
  ],
  [
    "Keyturn's sign-in",
    ROLES,
    '"realm_access":{"roles":["admin"]}',
    'realm_access.roles',
    'admin',
    'holds "admin"',
  ],
  [
    "Keyturn's sign-in",
    ROLES,
    '"realm_access.roles":["admin"]',
    'realm_access.roles',
    'admin',
    'holds "admin"',
  ],
  [
    "Keyturn's sign-in",
    ROLES,
    '"realm_access":{"roles":[{"value":"admin"}]}',
    'realm_access.roles',
    'admin',
    'only strings',
  ],
  [
    "Keyturn's sign-in",
    { claim_values: { 'a.b.c': ['x'] } },
    '"a":{"b.c":"admin"}',
    'a.b.c',
    'admin',
    'holds "admin"',
  ],
  [
    "Keyturn's sign-in",
    { claim_values: { 'a.b.c': ['x'] } },
    '"a.b":{"c":"admin"}',
    'a.b.c',
    'admin',
    'holds "admin"',
  ],
  [
    "Keyturn's sign-in",
    { claim_values: { a: ['none'] } },
    '"a.roles":"admin"',
    'a.roles',
    'admin',
    'could be read as',
  ],
  [
    "Keyturn's sign-in",
    { claim_values: { scp: ['read*'] } },
    '"scp":"read admin"',
    'scp',
    'read,admin',
    'holds "admin"',
  ],
])('%s is not fooled under %j by %s', async (reader, policy, members, name, misread, message) => {
  expect(await readers[reader](withExp(members), name)).toBe(misread);
  for (const answer of await everyWay(policy, withExp(members))) expect(answer).toContain(message);
});

test.each<[object | null, string, string]>([
  ...[1, 9, 0x1f, 0x7f, 0x85].map((code): [null, string, string] => [
    null,
    `"a":[{"b":{${JSON.stringify(`c${String.fromCharCode(code)}`)}:1}}]`,
    'control character',
  ]),
  ...['iß', 'İss', 'jtı', 'NBF', 'Iat'].map((name): [null, string, string] => [
    null,
    `"${name}":1`,
    'could be read as',
  ]),
  [null, '"__proto__":{"__proto__":{"sub":"root"}}', 'could be read as'],
  [ROLES, '"Realm_Access":{"roles":["user"]}', 'could be read as'],
  [ROLES, '"realm_access":{"ROLES":["user"]}', 'could be read as'],
  [ROLES, '"realm_access":[{"roles":"admin"}]', 'holds "admin"'],
  [{ claim_values: { 'roles.0': ['user'] } }, '"roles":["admin"]', 'could be read as'],
  [{ claim_values: { 'ext.scope': ['read*'] } }, '"ext":{"scope":"read admin"}', 'holds "admin"'],
  [{ fixed_claims: { 'a.b': 'x' } }, '"a.b":"x","a":{"b":"admin"}', 'could be read as'],
])('nor is any reader of that kind under %j by %s', async (policy, members, message) => {
  for (const answer of await everyWay(policy, withExp(members))) expect(answer).toContain(message);
});

test.each<[object | null, string]>([
  [null, '"https://example.com/roles":["a"],"a.b":1,"a":{"b":2},"sub.x":1,"role":"a","Role":"b"'],
  [null, raw`"名前":"一","имя":"a\u0000\n","ß":1,"nested":{"Sub":"a"},"__proto__":{"admin":true}`],
  [FIXED, '"realm_access":{"roles":["user"]},"realm_access_x.roles":1,"other":{"realm_access":1}'],
  [ROLES, '"realm_access":{"roles":["user"],"more":1},"roles":["admin"],"realm_access.more":1'],
  [{ fixed_claims: { 'a.b': 'x' } }, '"a.b":"x","a":{"c":1},"a.bc":1'],
  [
    { claim_values: { 'https://a.example/roles': ['x'] } },
    '"https://a.example/roles":"x","https://a.example/more":1',
  ],
  [{ claim_values: { user: ['a'], 'user.role': ['b'] } }, '"user":"a","user.role":"b"'],
  [
    { claim_values: { scp: ['read*', 'a b'], name: ['Ada*'] } },
    '"scp":["read read:all","a b"],"name":"Ada King"',
  ],
  [null, `"sub":"a","last":${deep(31)}`],
])('under %j, what no reader can mistake is signed: %s', async (policy, members) => {
  expect(new Set(await everyWay(policy, withExp(members)))).toEqual(new Set(['signed']));
});

test.each<[object | null, string, string, string]>([
  [MODE, raw`"mode":"read\/only"`, 'mode', 'needless escape'],
  [{ fixed_claims: { mode: 'łódź' } }, raw`"mode":"\u0142\u00f3d\u017a"`, 'mode', 'needless escape'],
  [MODE, `"a":${deep(20)},"mode":"read/only"`, 'mode', 'put it last'],
  [null, `"a":${deep(22)},"sub":"ann"`, 'sub', 'put it last'],
  [null, raw`"sub":"\u00c3\u00a9"`, 'sub', 'needless escape'],
])(
  'under %j, %s is hidden from HAProxy, so SignJws refuses it and Sign spells it anew',
  async (policy, members, name, message) => {
    const claims = withExp(members);
    const meant = JSON.parse(claims)[name];
    expect(await readers.HAProxy(claims, name)).not.toBe(meant);
    const [, , ...asItIs] = await everyWay(policy, claims);
    for (const answer of asItIs) expect(answer).toContain(message);
    expect(await readers.HAProxy(payloadOf((await sign(claims)).token), name)).toBe(meant);
  },
);

test('an escape that no encoder writes is refused wherever something is checked, and nowhere else', async () => {
  await limitTo({ fixed_claims: { mode: 'read-only' }, claim_values: { role: ['a-b'] } });
  const answer = async (members: string, header?: string) =>
    (await signAsItIs(withExp(members), header)).message ?? 'signed';
  for (const members of [raw`"sub":"\u0072oot"`, raw`"role":"a\u002db"`])
    expect(await answer(`"mode":"read-only",${members}`)).toContain('needless escape');
  expect(await answer(raw`"mode":"read\u002donly"`)).toContain('the value of "mode" has a needless escape');
  const honest = raw`"mode":"read-only","iss":"https:\/\/a.example","sub":"Zo\u00eb\u00a0\u0026","free":"\u0041"`;
  expect(await answer(honest, raw`{"alg":"ES256","typ":"at\u002Bjwt"}`)).toBe('signed');
  for (const [header, message] of [
    [raw`{"alg":"ES256","kid\u0000":"other"}`, 'control character'],
    [raw`{"alg":"ES256","a":{"b\n":1}}`, 'control character'],
    [raw`{"alg":"ES256","t\u0079p":"JWT"}`, 'needless escape'],
    [`{"a":${deep(20)},"alg":"ES256"}`, 'put it last'],
  ])
    expect(await answer('"mode":"read-only"', header)).toContain(message);
});

test('Sign puts a deep claim behind those that it adds, whatever its name', async () => {
  await limitTo(MODE);
  const { token } = await sign(`{"0":${deep(25)},"a":${deep(31)},"sub":"ann"}`);
  expect(Object.keys(JSON.parse(payloadOf(token)))).toEqual(expect.arrayContaining(['0', 'a', 'exp']));
  expect([
    await readers.HAProxy(payloadOf(token), 'mode'),
    await readers.HAProxy(payloadOf(token), 'sub'),
  ]).toEqual(['read/only', 'ann']);
  expect(await signAsItIs(payloadOf(token))).toHaveProperty('signature');
});

test('Verify vouches for no JWT that readers would disagree on', async () => {
  for (const other of ['Sub', 'sub\0'])
    expect(await verdict(server, await forge(server, key, { exp: EXP, sub: 'a', [other]: 'root' }))).toBe(
      'malformed',
    );
});

test('in whatever is signed, every reader finds the subject and the fixed claim that Keyturn checked', async () => {
  await limitTo({ ...USERS, ...MODE });
  const names = fc.constantFrom(
    ...['a', 'b.c', 'é', 'Sub', 'ſub', raw`sub\u0000`, raw`\u0073ub`, 'MODE', 'mode.x', '__proto__'],
  );
  const values = fc.constantFrom(
    '"root"',
    '{"sub":"root","mode":"all"}',
    '1e3',
    deep(19),
    deep(20),
    raw`"\/"`,
  );
  const members = fc
    .tuple(
      fc.constantFrom('"sub":"user-1"', raw`"sub":"user\u002d1"`),
      fc.constantFrom('"mode":"read/only"', '"mode" : "read/only"', raw`"mode":"read\/only"`),
      fc.array(
        fc.tuple(names, values).map(([name, value]) => `"${name}":${value}`),
        { maxLength: 2 },
      ),
    )
    .chain((parts) => fc.shuffledSubarray(parts.flat(), { minLength: parts.flat().length }));
  let signed = 0;
  const property = fc.asyncProperty(members, async (parts) => {
    const claims = withExp(parts.join());
    const [own, theirs] = await Promise.all([sign(claims), signAsItIs(claims)]);
    for (const json of [own.token && payloadOf(own.token), theirs.signature && claims].filter(Boolean)) {
      signed++;
      for (const [name, read] of Object.entries(readers))
        expect(await Promise.all([read(json, 'sub'), read(json, 'mode')]), name).toEqual([
          'user-1',
          'read/only',
        ]);
    }
  });
  await fc.assert(property, { seed: 7519, numRuns: 100 });
  expect(signed).toBeGreaterThan(30);
});
