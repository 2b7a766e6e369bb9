import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { claimsOf, newCredential } from '../api/clients.js';
import { commandsFor } from '../cli/support.js';
import { startServer, type TestServer } from '../support/server.js';
import { inSeconds, inputOf, refusal, signJws } from './support.js';

const ISSUER = 'https://login.example';

let server: TestServer;
let credential: string;
beforeAll(async () => {
  server = await startServer();
  await server.admin('PATCH', 'key-sets/default', { issuer: ISSUER, max_ttl: '2h' });
  await server.activeKey();
  credential = await newCredential(server, 'limited');
});

async function limitTo(policy: object | null) {
  await server.admin('PATCH', 'clients/limited', { policy: null });
  return (await server.rest('PATCH', '/api/v1/admin/clients/limited', { policy })).body;
}

/** The answers of Sign and of SignJws. */
async function signBothWays(claims: object, typ?: string) {
  const text = JSON.stringify(claims);
  const [sign, jws] = await Promise.all([
    server.rest('POST', '/api/v1/sign', { claims_json: text, typ }, { credential }),
    signJws(server, { signing_input: inputOf({ alg: 'ES256', typ }, text) }, credential),
  ]);
  return [sign.body, jws];
}

const VALUES = { claim_values: { scope: ['read', 'orders:*'], roles: ['user', 'team-*'], sub: ['ada'] } };
const NAMES = { allowed_claims: ['scope', 'https://example.com/*'], fixed_claims: { tenant: 'a' } };

test.each([
  [VALUES, {}, undefined],
  [VALUES, { scope: 'read orders:list', roles: ['user', 'team-7'], other: 1 }, undefined],
  [VALUES, { scope: ['read', 'orders:a orders:b'], roles: 'user' }, undefined],
  [VALUES, { sub: 'root' }, 'holds "root"'],
  [VALUES, { scope: 'read write' }, 'holds "write"'],
  [VALUES, { scope: 'orders:list admin' }, 'holds "admin"'],
  [VALUES, { scope: ['orders:list\tadmin'] }, 'holds "admin"'],
  [VALUES, { scope: 'orders:list\u0085admin' }, 'holds "admin"'],
  [VALUES, { roles: ['user', 'admin'] }, 'holds "admin"'],
  [VALUES, { roles: 'user user' }, 'holds "user user"'],
  ...[null, true, 1, { admin: true }, [['admin']]].map((roles) => [VALUES, { roles }, 'only strings']),
  ...['Roles', 'ſcope'].map((name) => [VALUES, { [name]: 'admin' }, 'could be read as']),
  [
    NAMES,
    { sub: 'a', aud: 'b', nbf: 1, iat: 1, jti: 'c', tenant: 'a', scope: 'd', 'https://example.com/e': 1 },
    undefined,
  ],
  ...['admin', 'Scope', 'SUB', '__proto__', 'constructor'].map((name) => [
    NAMES,
    { tenant: 'a', [name]: 'a' },
    `"${name}" is not among`,
  ]),
] as [object, object, string?][])('under %j, %j', async (policy, claims, message) => {
  await limitTo(policy);
  const expected = message ? refusal('permission_denied', message) : { kid: expect.any(String) };
  expect(await signBothWays({ iss: ISSUER, exp: inSeconds(600), ...claims })).toMatchObject([
    expected,
    expected,
  ]);
});

test.each([
  [{ allowed_claims: ['a*b'] }, 'only a trailing *'],
  [{ claim_values: {} }, 'is empty'],
  [{ claim_values: { a: 'b' } }, 'a list of strings'],
  [{ claim_values: { a: [] } }, 'a list of strings'],
  [{ claim_values: { a: [1] } }, 'a list of strings'],
  [{ claim_values: { 'a*': ['b'] } }, 'one claim'],
  [{ claim_values: { exp: ['1'] } }, 'differs in every JWT'],
  [{ claim_values: { scope: ['read write'] } }, 'one word'],
  [{ claim_values: { a: ['b'] }, fixed_claims: { a: 'c' } }, 'contradicts'],
  [
    { claim_values: { a: Array(600).fill('b'.repeat(1000)), b: Array(600).fill('b'.repeat(1000)) } },
    'larger than',
  ],
])('bad policy %# is refused', async (policy, message) => {
  expect(await limitTo(policy)).toEqual(refusal('invalid_argument', message));
});

test('the command line sets and lifts both limits', async () => {
  const { json } = commandsFor(server);
  const flags = [
    '--allowed-claims',
    'scope',
    '--allowed-claims',
    'a',
    '--claim-values',
    '{"scope":["read"]}',
  ];
  await json(['clients', 'create', 'typed', '--scopes', 'sign', ...flags]);
  const { policy } = await json(['clients', 'update', 'typed', '--rate-limit', '5']);
  expect(policy).toMatchObject({ allowed_claims: ['scope', 'a'], claim_values: { scope: ['read'] } });
  const lifted = await json(['clients', 'update', 'typed', '--unset', 'allowed-claims,claim-values']);
  expect([lifted.policy.allowed_claims, lifted.policy.claim_values]).toEqual([[], undefined]);
});

test('SignJws refuses whatever Sign refuses, and signs whatever Sign has signed', async () => {
  const some = (members: Record<string, fc.Arbitrary<unknown>>) => fc.record(members, { requiredKeys: [] });
  const mostly = (usual: unknown, ...rare: unknown[]) =>
    fc.oneof({ arbitrary: fc.constant(usual), weight: 9 }, fc.constantFrom(...rare));
  const policies = some({
    key_sets: mostly(['default'], ['other']),
    audiences: fc.constant(['orders', 'shop-*']),
    subjects: fc.constant(['user-*']),
    max_ttl: fc.constant('30m'),
    fixed_claims: fc.constant({ tenant: 'a' }),
    allowed_claims: fc.constant(['scope', 'data']),
    claim_values: fc.constant({ scope: ['read', 'orders:*'] }),
  });
  // Far from every limit, so that the time between two calls decides nothing.
  const usual = fc.record({
    iss: mostly(ISSUER, undefined, 'other', null),
    exp: mostly(inSeconds(900), undefined, 1, inSeconds(3600), inSeconds(9000), '9', Date.now()),
    sub: mostly('user-1', undefined, 'root', ['user-1'], ''),
    aud: mostly('orders', undefined, [], ['shop-1', 'orders'], ['orders', 'bank'], 7),
    tenant: mostly('a', undefined, 'b'),
    scope: mostly('read orders:1', 'admin', ['read'], {}),
    iat: mostly(undefined, 0, inSeconds(800), -1),
    nbf: mostly(undefined, 0, inSeconds(90_000)),
    data: mostly(
      undefined,
      2 ** 60,
      '\ud800',
      'x'.repeat(66_000),
      JSON.parse('['.repeat(33) + ']'.repeat(33)),
    ),
  });
  const names = fc.constantFrom('Sub', 'EXP', 'iſſ', 'Tenant', 'SCOPE', 'jti', 'data', 'other', '__proto__');
  const extras = fc.array(fc.tuple(names, fc.jsonValue({ maxDepth: 2 })), { maxLength: 1 });
  const requests = fc.tuple(usual, extras, mostly(undefined, 'at+jwt', ' ', 'é'));

  const seen = { refused: 0, signed: 0 };
  const property = fc.asyncProperty(
    policies,
    fc.array(requests, { minLength: 12 }),
    async (policy, cases) => {
      expect(await limitTo(policy)).toHaveProperty('id');
      for (const [claims, extra, typ] of cases) {
        const [sign, jws] = await signBothWays({ ...claims, ...Object.fromEntries(extra) }, typ);
        seen[sign.code ? 'refused' : 'signed']++;
        if (sign.code) expect(jws.code).toMatch(/^(invalid_argument|permission_denied)$/);
        else expect((await signBothWays(claimsOf(sign.token), typ))[1]).toHaveProperty('signature');
      }
    },
  );
  await fc.assert(property, { seed: Number(process.env.SEED ?? 7515), numRuns: 25 });
  expect(Math.min(seen.refused, seen.signed)).toBeGreaterThan(50);
});
