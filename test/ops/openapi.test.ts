import { generateKeyPairSync } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { Ajv2020 } from 'ajv/dist/2020.js';
import addFormats from 'ajv-formats';
import { beforeAll, expect, test } from 'vitest';
import { bindingsOf } from '../../src/transports/http/routes.js';
import { inSeconds, inputOf } from '../issuers/support.js';
import { raw } from '../store/support.js';
import { startServer, type TestServer } from '../support/server.js';
import { importPair } from '../support/token-tools.js';

const SETS = '/api/v1/admin/key-sets';
const KEYS = '/api/v1/admin/signing-keys';
const CLIENTS = '/api/v1/admin/clients';
const JWTS = '/api/v1/admin/jwts';
const EVENTS = '/api/v1/admin/audit-events';

let server: TestServer;
let document: any;
let ajv: Ajv2020;
const succeeded = new Set<string>();
/** By schema: the members that some answer has had, and those that some answer has lacked. */
const seen = new Map<string, { present: Set<string>; absent: Set<string> }>();

const resolve = (node: any) =>
  node.$ref
    ? node.$ref
        .split('/')
        .slice(1)
        .reduce((at: any, key: string) => at[key], document)
    : node;

const operations = () =>
  Object.entries<any>(document.paths).flatMap(([path, verbs]) =>
    Object.entries<any>(verbs).map(([verb, operation]) => ({ verb: verb.toUpperCase(), path, operation })),
  );

function problemsOf(schema: object, value: unknown) {
  const validate = ajv.compile(JSON.parse(JSON.stringify(schema).replaceAll('#/components/schemas/', '')));
  return validate(value) ? null : validate.errors;
}

function noteMembers(schema: any, value: any) {
  const { items, properties } = resolve(schema);
  if (items) for (const item of value) noteMembers(items, item);
  if (!properties) return;
  if (!schema.$ref) return;
  const name = schema.$ref.split('/').pop();
  if (!seen.has(name)) seen.set(name, { present: new Set(), absent: new Set() });
  for (const member of Object.keys(properties)) {
    seen.get(name)![member in value ? 'present' : 'absent'].add(member);
    if (member in value) noteMembers(properties[member], value[member]);
  }
}

/** Makes a real call, and holds its answer against the document; its request too, if it succeeds. */
async function call(verb: string, path: string, { body, options, status, ...parameters }: any = {}) {
  const operation = document.paths[path][verb.toLowerCase()];
  const query = new URLSearchParams();
  let target = path;
  for (const [name, value] of Object.entries<any>(parameters)) {
    const parameter = operation.parameters.find((each: any) => each.name === name);
    if (!status) expect(problemsOf(parameter.schema, value), name).toBeNull();
    if (parameter.in === 'path') target = target.replace(`{${name}}`, value);
    else query.set(name, value);
  }
  const answer = await server.rest(verb, `${target}?${query}`, body, options);
  if (status) expect(answer.status, answer.text).toBe(status);
  else {
    expect(answer.status, answer.text).toBeLessThan(300);
    if (typeof body === 'object')
      expect(problemsOf(operation.requestBody.content['application/json'].schema, body)).toBeNull();
    succeeded.add(`${verb} ${path}`);
  }

  const fallback = answer.status >= 400 ? operation.responses.default : undefined;
  const response = resolve(operation.responses[answer.status] ?? fallback);
  if (answer.status >= 400 && !answer.body.error)
    expect(response.description).toContain(`\`${answer.body.code}\` (${status})`);
  for (const name of Object.keys(document.components.headers).filter((each) => each !== 'cache-control'))
    if (answer.headers.has(name)) expect(Object.keys(response.headers)).toContain(name);
  if (!response.content) expect(answer.text).toBe('');
  else {
    const { schema } = response.content[answer.headers.get('content-type')!];
    expect(problemsOf(schema, answer.body), answer.text).toBeNull();
    noteMembers(schema, answer.body);
  }
  return answer.body;
}

beforeAll(async () => {
  server = await startServer();
  document = await server.ok('GET', '/openapi.json', undefined, { credential: null });
  ajv = addFormats.default(new Ajv2020({ strict: true }));
  for (const [name, schema] of Object.entries<any>(document.components.schemas)) {
    // The document lets answers grow, but today's must have no member that it does not know.
    const closed = schema.properties ? { ...schema, additionalProperties: false } : schema;
    ajv.addSchema(JSON.parse(JSON.stringify(closed).replaceAll('#/components/schemas/', '')), name);
  }
});

test('key sets', async () => {
  const durations = {
    default_ttl: '1s',
    max_ttl: 1,
    jwks_max_age: '1',
    expiry_margin: '1s',
    destroy_after: 1,
  };
  await call('POST', SETS, { body: { name: 'brief', algorithm: 'ES256', ...durations, reason: 'a test' } });
  await call('POST', SETS, { body: { name: 'spare', algorithm: 'ES256', issuer: 'https://spare.example' } });
  await call('PATCH', `${SETS}/{name}`, { name: 'spare', body: { issuer: null, max_ttl: '2h' } });
  const set = await call('GET', `${SETS}/{name}`, { name: 'spare' });
  await call('PATCH', `${SETS}/{name}`, { name: 'spare', body: set });
  await call('DELETE', `${SETS}/{name}`, { name: 'spare', reason: 'unused' });
  await call('POST', SETS, { body: { name: 'turning', algorithm: 'ES256', rotation_period: '90d' } });
  await call('GET', SETS);
});

test('keys in every state, and signing', async () => {
  const activated = async (body?: object) => {
    const { id } = await call('POST', KEYS, { body });
    await call('POST', `${KEYS}/{id}/activate`, { id, body: { force: true } });
    return id;
  };
  const expiring = await activated({ key_set: 'brief' });
  await activated({ key_set: 'brief' });
  await activated();
  await activated({ algorithm: 'EdDSA' });
  await call('POST', `${KEYS}/rotate`, { body: { algorithm: 'ES384' } });
  await importPair(
    server.deployment.token,
    'legacy',
    '0a',
    generateKeyPairSync('ec', { namedCurve: 'P-256' }),
  );
  const { id } = await call('POST', `${KEYS}/adopt`, { body: { label: 'legacy', kid: 'old' } });
  await call('POST', `${KEYS}/{id}/revoke`, { id, body: { reason: 'leaked' } });
  await call('GET', KEYS);
  await call('GET', '/.well-known/jwks.json', { options: { credential: null } });
  await call('GET', '/sets/{key_set}/.well-known/jwks.json', { key_set: 'brief' });
  await call('GET', '/.well-known/jwks.json', {
    options: { headers: { 'if-none-match': '*' } },
    status: 304,
  });

  await call('POST', '/api/v1/sign', { body: { claims: { sub: 'a', n: [1, null] }, ttl: '15m' } });
  const { alg } = await call('GET', '/api/v1/signer');
  await call('POST', '/api/v1/sign-jws', {
    body: { signing_input: inputOf({ alg }, { exp: inSeconds(60) }) },
  });
  await call('POST', '/api/v1/sign-jws', { body: { protected_header: 'e30', payload: 'YQ==' }, status: 400 });
  await call('POST', '/api/v1/sign-batch', { body: { requests: [{ claims_json: '{}', ttl: 60 }, {}] } });
  await expect.poll(() => call('GET', `${KEYS}/{id}`, { id: expiring })).toHaveProperty('destroyed_at');
});

test('certificates, and keys that only verify', async () => {
  const settings = { algorithm: 'ES256', certificate_subject: 'CN=a', certificate_headers: ['x5t#S256'] };
  await call('POST', SETS, { body: { name: 'certified', ...settings } });
  const { id, certificate_pem } = await call('POST', KEYS, { body: { key_set: 'certified' } });
  await call('POST', `${KEYS}/{id}/csr`, { id, body: { subject: 'CN=b' } });
  await call('POST', `${KEYS}/{id}/certificate`, { id, body: { certificate_pem } });
  const public_key = { kty: 'AKP', alg: 'ML-DSA-44', pub: Buffer.alloc(1312, 1).toString('base64url') };
  await call('POST', `${KEYS}/publish`, { body: { key_set: 'certified', public_key } });
  await call('GET', '/sets/{key_set}/.well-known/jwks.json', { key_set: 'certified' });
});

test('clients, the audit trail and the status', async () => {
  const policy = {
    audiences: ['api'],
    max_ttl: '5m',
    rate_limit: 0.001,
    fixed_claims: { tier: 1 },
    claim_values: { scope: ['read'] },
  };
  const body = { name: 'login', scopes: ['sign'], policy, expires_at: '2999-01-01T00:00:00Z' };
  const { token } = await call('POST', CLIENTS, { body });
  const options = { credential: token };
  await call('POST', '/api/v1/sign', { body: { claims: { aud: 'api' } }, options });
  await call('POST', '/api/v1/sign', { body: { claims: { aud: 'api' } }, options, status: 429 });
  await call('POST', CLIENTS, { body, status: 409 });
  const identity = { issuer: 'https://ci.example', subject: 'job' };
  await call('POST', CLIENTS, {
    body: { name: 'mesh', scopes: ['read'], certificate_name: 'mesh.example', identity },
  });
  await call('PATCH', `${CLIENTS}/{id}`, { id: 'mesh', body: { policy: { max_ttl: null } } });
  await call('POST', `${CLIENTS}/{id}/replace-credential`, { id: 'login', body: { overlap: '1h' } });
  await call('GET', `${CLIENTS}/{id}`, { id: 'login' });
  await call('GET', CLIENTS);
  await call('DELETE', `${CLIENTS}/{id}`, { id: 'admin', status: 400 });
  await call('DELETE', `${CLIENTS}/{id}`, { id: 'mesh' });
  await call('GET', '/api/v1/whoami');
  await call('GET', '/api/v1/admin/status');
  await raw(server.deployment.database, 'update keyturn_state set features = 2, revision = revision + 1');
  await expect.poll(() => call('GET', '/api/v1/admin/status')).toHaveProperty('unfinished_upgrade');
  await call('GET', EVENTS, { 'pagination[per_page]': 1000 });
});

test('the ledger', async () => {
  await call('PATCH', `${CLIENTS}/{id}`, { id: 'admin', body: { scopes: ['sign', 'verify', 'admin'] } });
  await server.admin('POST', 'key-sets', { name: 'recording' });
  const { id, kid } = await server.activeKey({ key_set: 'recording' });
  await call('PATCH', `${SETS}/{name}`, { name: 'recording', body: { record_jwts: true } });
  await call('GET', `${KEYS}/{id}`, { id });
  const { token } = await server.sign({ sub: 'ann', aud: 'api' }, { key_set: 'recording' });
  const signing_input = inputOf({ alg: 'ES256', kid }, { exp: inSeconds(600) });
  await server.ok('POST', '/api/v1/sign-jws', { key_set: 'recording', signing_input });
  for (const body of [{ token, audience: 'api' }, { token: 'junk' }])
    await call('POST', '/api/v1/verify', { body });
  await call('POST', '/api/v1/introspect', { body: `token=${token}` });
  await call('POST', `${JWTS}/revoke`, { body: { sub: 'ann', reason: 'a test' } });
  const { meta } = await call('GET', JWTS, { 'pagination[per_page]': 1 });
  await call('GET', JWTS, { cursor: meta.next_cursor, 'filter[key_set]': 'recording' });
});

test('every query parameter that a list documents is taken', async () => {
  const example = ({ enum: values, type, format }: any) =>
    values?.[0] ?? (format === 'date-time' ? '2030-01-01T00:00:00Z' : type === 'integer' ? 2 : 'default');
  for (const path of [SETS, KEYS, CLIENTS, EVENTS]) {
    const { parameters } = document.paths[path].get;
    expect(parameters.map(({ name }: any) => name)).toContain('order[created_at]');
    for (const { name, schema } of parameters)
      await call('GET', path, {
        [name]: name === 'filter[action]' ? 'key.created' : example(resolve(schema)),
      });
  }
});

test('each route asks for the credential that the document says, and refuses as it says', async () => {
  const holding = async (scope: string) =>
    (await server.admin('POST', 'clients', { name: `only-${scope}`, scopes: [scope] })).token;
  const [reader, signer] = [await holding('read'), await holding('sign')];
  for (const { verb, path, operation } of operations()) {
    const missing = '00000000-0000-4000-8000-000000000000';
    const variables = Object.fromEntries([...path.matchAll(/\{(\w+)\}/g)].map(([, name]) => [name, missing]));
    if (path.includes('{')) await call(verb, path, { ...variables, status: 404 });
    if (operation.requestBody) await call(verb, path, { ...variables, body: { nonsense: 1 }, status: 400 });
    const scopes = operation.security[0]?.bearer;
    if (!scopes) continue;
    await call(verb, path, { ...variables, options: { credential: null }, status: 401 });
    const credential = scopes[0] === 'read' ? signer : reader;
    if (scopes[0]) await call(verb, path, { ...variables, options: { credential }, status: 403 });
  }
});

test('every route of the proto is documented, and has answered above', async () => {
  const generated = new URL('../../src/gen/keyturn/v1/', import.meta.url);
  const modules = await Promise.all(readdirSync(generated).map((file) => import(`${generated.href}${file}`)));
  const routes = modules
    .flatMap((module) => Object.values<any>(module).filter(({ kind }) => kind === 'service'))
    .flatMap(({ methods }) => methods.flatMap(bindingsOf))
    .map(({ verb, path }) => `${verb} ${path}`)
    .concat('POST /api/v1/introspect');
  expect(new Set(operations().map(({ verb, path }) => `${verb} ${path}`))).toEqual(new Set(routes));
  expect(succeeded).toEqual(new Set(routes));
  expect(new Set(operations().map(({ operation }) => operation.operationId)).size).toBe(routes.length);
});

test('every member has been seen, and each optional one has also been missed', () => {
  for (const [name, { properties, required }] of Object.entries<any>(document.components.schemas)) {
    // Its count is missed only when the database fails at one moment, which the ledger's tests bring about.
    if (!required || name === 'RevokeJwtsResponse') continue;
    const members = Object.keys(properties);
    const optional = members.filter((member) => !required.includes(member));
    expect.soft(seen.get(name), name).toEqual({ present: new Set(members), absent: new Set(optional) });
  }
});

test("the descriptions are the proto's comments", () => {
  expect(document.paths['/api/v1/sign'].post.summary).toBe("Signs one JWT with the set's active key.");
  const { SigningKey, SigningKeyState, SignBatchResponseResult } = document.components.schemas;
  expect(SigningKey.properties.is_active.description).toBe('Whether the key signs now.');
  expect(SigningKeyState.description).toContain('`REVOKED`: Unpublished by an admin.');
  expect(SignBatchResponseResult.description).toBe('Either a JWT or an error.');
});
