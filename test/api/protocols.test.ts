import { randomUUID } from 'node:crypto';
import type { DescMethodUnary } from '@bufbuild/protobuf';
import { beforeAll, describe, expect, test } from 'vitest';
import { AuditService } from '../../src/gen/keyturn/v1/audit_pb.js';
import { ClientService } from '../../src/gen/keyturn/v1/client_pb.js';
import { KeySetService } from '../../src/gen/keyturn/v1/key_set_pb.js';
import { LedgerService } from '../../src/gen/keyturn/v1/ledger_pb.js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { StatusService } from '../../src/gen/keyturn/v1/status_pb.js';
import { HSM_DEFAULTS } from '../../src/hsm/options.js';
import { Gate } from '../../src/admission/gate.js';
import { Service } from '../../src/server/service.js';
import { Store } from '../../src/store/store.js';
import { newCall } from '../support/call.js';
import { onCleanup } from '../support/cleanup.js';
import { startServer, type TestServer } from '../support/server.js';
import { PROTOCOLS, claimsOf, clientOf, newCredential } from './clients.js';

const keys = SigningKeyService.method;
const sets = KeySetService.method;
const clients = ClientService.method;

let server: TestServer;
let calls: ReturnType<typeof clientOf>[];
const credentials: Record<string, string | null> = { none: null, wrong: 'kt_wrong' };

beforeAll(async () => {
  server = await startServer();
  await server.activeKey();
  calls = PROTOCOLS.map((protocol) => clientOf(server, protocol));
  for (const scope of ['read', 'sign', 'verify', 'admin'])
    credentials[scope] = await newCredential(server, `only-${scope}`, { scopes: [scope] });
});

const many = (length: number) => Array.from({ length }, () => ({ claims: {} }));

test.each<[string, DescMethodUnary, object, string]>([
  ['list', keys.list, { pagination: { per_page: 1 }, order: [{ field: 'kid', direction: 'ASC' }] }, 'ok'],
  ['filter', keys.list, { filter: { state: 'REVOKED' } }, 'ok'],
  ['JWKS', keys.getJwks, {}, 'ok'],
  ['sets', sets.list, {}, 'ok'],
  ['client', clients.get, { id: 'admin' }, 'ok'],
  ['who am I', clients.whoAmI, {}, 'ok'],
  ['audit', AuditService.method.list, {}, 'ok'],
  ['empty batch', keys.signBatch, {}, 'ok'],
  ['refused entries', keys.signBatch, { requests: [{}, { claims: { exp: 1 } }] }, 'ok'],
  ['page 0', keys.list, { pagination: { page: 0 } }, 'invalid_argument'],
  ['per_page 1000', keys.list, { pagination: { per_page: 1000 } }, 'ok'],
  ['per_page 1001', keys.list, { pagination: { per_page: 1001 } }, 'invalid_argument'],
  ['batch of 1001', keys.signBatch, { requests: many(1001) }, 'invalid_argument'],
  ['malformed id', keys.get, { id: '100% é 😀\n' }, 'invalid_argument'],
  ['unknown id', keys.activate, { id: randomUUID() }, 'not_found'],
  ['unknown set', keys.getJwks, { key_set: 'nowhere' }, 'not_found'],
  ['taken name', sets.create, { key_set: { name: 'default' } }, 'already_exists'],
  ['set in use', sets.delete, { name: 'default' }, 'failed_precondition'],
  ['long ttl', keys.sign, { claims: {}, ttl: '86401s' }, 'invalid_argument'],
  ['odd ttl', keys.sign, { claims: {}, ttl: '1.500s' }, 'invalid_argument'],
])('every protocol gives one answer: %s', async (_, method, request, code) => {
  const outcomes = await Promise.all(calls.map((call) => call(method, request)));
  const [rest, ...others] = outcomes.map(({ code, message, body }) => ({ code, message, body }));
  expect(rest!.code).toBe(code);
  expect(others).toEqual(others.map(() => rest));
});

describe.each(PROTOCOLS.map((name, index) => [name, index] as const))('%s', (_, index) => {
  const name = `set-${index}`;
  const call: (typeof calls)[number] = (...args) => calls[index]!(...args);

  test('manages keys and signs, and passes on the warning', async () => {
    await call(sets.create, { key_set: { name, algorithm: 'ES256' } });
    expect((await call(sets.update, { name, key_set: { default_ttl: '60s' } })).body.default_ttl).toBe('60s');
    const warnings = [];
    let key;
    for (let count = 0; count < 2; count++) {
      key = (await call(keys.create, { key_set: name })).body;
      const { code, body, headers } = await call(keys.activate, { id: key.id });
      expect([code, body, headers['x-request-id']]).toEqual(['ok', {}, 'request-1']);
      warnings.push(headers['keyturn-warning']);
    }
    expect(warnings).toEqual([undefined, expect.stringContaining('publish_delay')]);

    const { body } = await call(keys.sign, { key_set: name, claims: { sub: 'a' }, typ: 'at+jwt' });
    const { payload, protectedHeader } = await server.verify(body.token, name);
    expect(protectedHeader).toEqual({ alg: 'ES256', kid: key.kid, typ: 'at+jwt' });
    expect(payload).toEqual({
      sub: 'a',
      iat: payload.exp! - 60,
      exp: Date.parse(body.expires_at) / 1000,
      jti: expect.any(String),
    });
  });

  test('says when to retry, on a call and on a batch', async () => {
    const credential = await newCredential(server, name, { policy: { rate_limit: 0.001 } });
    expect((await call(keys.sign, { claims: {} }, credential)).code).toBe('ok');
    const refused = await call(keys.sign, { claims: {} }, credential);
    const batch = await call(keys.signBatch, { requests: many(1) }, credential);
    expect([refused.code, batch.body.results[0].error.code]).toEqual([
      'resource_exhausted',
      'resource_exhausted',
    ]);
    for (const { headers } of [refused, batch]) {
      expect(Number(headers['retry-after'])).toBeGreaterThan(800);
      expect(headers['x-request-id']).toBe('request-1');
    }
  });

  test('gives a batch of 1,000 a result for each entry, in order', async () => {
    const requests = many(1000).map((_, n) => ({ claims: n % 100 === 7 ? { sub: n } : { n } }));
    const { results } = (await call(keys.signBatch, { requests })).body;
    expect(results.map(({ token, error }: any) => (error ? [token, error.code] : claimsOf(token).n))).toEqual(
      requests.map((_, n) => (n % 100 === 7 ? [undefined, 'invalid_argument'] : n)),
    );
    await server.verify(results[999].token);
  });

  // Written out, so that a slip in the proto's options is caught.
  const NEEDS = {
    SigningKeyService: {
      List: 'read',
      Get: 'read',
      GetJwks: 'none',
      Sign: 'sign',
      SignBatch: 'sign',
      GetSigner: 'sign',
      SignJws: 'sign',
    },
    LedgerService: { Verify: 'verify', ListJwts: 'read' },
    KeySetService: { List: 'read', Get: 'read' },
    ClientService: { List: 'read', Get: 'read', WhoAmI: 'any' },
    AuditService: { List: 'read' },
    StatusService: { Get: 'read' },
  } as Record<string, Record<string, string>>;
  const ADMITTED: Record<string, string[]> = {
    none: ['none', 'wrong', 'read', 'sign', 'verify', 'admin'],
    any: ['read', 'sign', 'verify', 'admin'],
    read: ['read', 'admin'],
    sign: ['sign'],
    verify: ['verify'],
    admin: ['admin'],
  };

  test('holds every RPC to its scope', async () => {
    for (const service of [
      SigningKeyService,
      KeySetService,
      ClientService,
      AuditService,
      StatusService,
      LedgerService,
    ]) {
      for (const method of service.methods as DescMethodUnary[]) {
        const admitted = ADMITTED[NEEDS[service.name]![method.name] ?? 'admin']!;
        // An admitted call must change nothing.
        const request = method === keys.create || method === keys.rotate ? { key_set: 'nowhere' } : {};
        for (const [who, credential] of Object.entries(credentials)) {
          const { code } = await call(method, request, credential);
          const refusal = ADMITTED.any!.includes(who) ? 'permission_denied' : 'unauthenticated';
          const expected = admitted.includes(who) ? 'ok|invalid_argument|not_found' : refusal;
          expect(code, `${who} on ${service.name}.${method.name}`).toMatch(new RegExp(`^(${expected})$`));
        }
      }
    }
  });
});

test('an RPC that declares no scope, or an unknown one, is refused', async () => {
  const { database, token } = server.deployment;
  const log = { info() {}, warn() {}, error() {} };
  const store = await Store.open(database, { create: false });
  const service = new Service(store, { hsm: { ...HSM_DEFAULTS, uri: token.uri }, maxStaleness: 60_000 }, log);
  onCleanup(() => store.close());
  await service.load();
  const whoAmI = service.rpcs.find(({ method }) => method === clients.whoAmI)!;
  const serve = (scope: string) => {
    const call = newCall({ authorization: `Bearer ${server.credential}` });
    return new Gate(service).serve({ ...whoAmI, scope }, call, async () => ({ $typeName: '' }));
  };
  await expect(serve('any')).resolves.toMatchObject({ name: 'admin' });
  for (const scope of ['', 'write'])
    await expect(serve(scope)).rejects.toMatchObject({ code: 'permission_denied' });
});

test('Connect takes the spellings of REST, and keeps every fixed claim', async () => {
  const post = (path: string, body: string) =>
    server.rest('POST', `/keyturn.v1.${path}`, body, { headers: { 'content-type': 'application/json' } });
  const client = (fixed: string, ttl = '15m') =>
    `{"client":{"name":"spelt","scopes":["sign"],"policy":{"max_ttl":"${ttl}","fixed_claims":${fixed}}}}`;
  for (const bad of [client('{"a":-0}'), client('{"a":1e999}'), client('{"a":1}', '999999999999d')])
    expect((await post('ClientService/Create', bad)).body.code).toBe('invalid_argument');
  expect((await post('ClientService/Create', client('{"__proto__":{"a":1}}'))).status).toBe(200);
  const { text } = await server.rest('GET', '/api/v1/admin/clients/spelt');
  expect(text).toContain('"max_ttl":"900s","fixed_claims":{"__proto__":{"a":1}}');
  const update = '{"id":"spelt","client":{"policy":{"maxTtl":60}},"updateMask":"policy.max_ttl"}';
  expect((await post('ClientService/Update', update)).body.policy.maxTtl).toBe('60s');
});

test('Connect refuses a query, which only REST would read', async () => {
  const path = '/keyturn.v1.SigningKeyService/GetJwks?key_set=billing';
  const answer = await server.rest('POST', path, {}, { headers: { 'content-type': 'application/json' } });
  expect(answer).toMatchObject({ status: 400, body: { message: expect.stringContaining('only REST') } });
});
