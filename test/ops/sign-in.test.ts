import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import type { AddressInfo } from 'node:net';
import { SignJWT, UnsecuredJWT, exportJWK, exportSPKI, generateKeyPair } from 'jose';
import Provider from 'oidc-provider';
import { beforeAll, describe, expect, test } from 'vitest';
import { serverOptions } from '../../src/cli/server-flags.js';
import { ClientService } from '../../src/gen/keyturn/v1/client_pb.js';
import { onCleanup } from '../support/cleanup.js';
import { grpcClient } from '../support/grpc.js';
import { freePort } from '../support/port.js';
import { startServer, type TestServer } from '../support/server.js';

const AUDIENCE = 'https://keyturn.example';
const LDAP_GROUP = 'cn=admin,ou=groups';
const pair = await generateKeyPair('RS256', { extractable: true });
const stranger = await generateKeyPair('RS256');

let issuer: string;
let provider: RequestListener;
/** What answers at the provider's address. */
let answer: RequestListener;
let server: TestServer;

const seconds = (fromNow: number) => Math.floor(Date.now() / 1000) + fromNow;
const usualClaims = () => ({
  iss: issuer,
  aud: AUDIENCE,
  sub: 'user-1',
  exp: seconds(600),
  groups: ['security'],
});
const jwtOf = (claims: object = {}, header: object = {}, key: any = pair.privateKey) =>
  new SignJWT({ ...usualClaims(), ...claims })
    .setProtectedHeader({ alg: 'RS256', kid: 'a', ...header })
    .sign(key);
const whoAmI = (credential: string) => server.rest('GET', '/api/v1/whoami', undefined, { credential });

async function serve(flags: Record<string, string> = {}) {
  await server?.stop();
  const args = Object.entries({
    '--oidc-issuer': issuer,
    '--oidc-audience': AUDIENCE,
    '--oidc-jwks-url': `${issuer}/jwks`,
    '--oidc-scope-map': 'security=admin, help desk=read,cn=admin\\,ou=groups=read',
    ...flags,
  }).flat();
  server = await startServer({ deployment: server?.deployment, args });
}

beforeAll(async () => {
  const site = createServer((request, response) => answer(request, response));
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => site.close().closeAllConnections());
  issuer = `http://127.0.0.1:${(site.address() as AddressInfo).port}`;
  const grants = { grant_types: ['client_credentials'], redirect_uris: [], response_types: [] };
  answer = provider = new Provider(issuer, {
    jwks: { keys: [{ ...(await exportJWK(pair.privateKey)), kid: 'a' }] },
    clients: [{ client_id: 'operator-1', client_secret: 'secret', ...grants }],
    extraTokenClaims: () => ({ groups: ['everyone', 'security'] }),
    ttl: { ClientCredentials: 600 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: { getResourceServerInfo: () => ({ scope: '', accessTokenFormat: 'jwt' }) },
    },
  }).callback();
  await serve();
});

test('until the provider answers, its JWTs are unavailable, it is seldom asked, and credentials work', async () => {
  let fetches = 0;
  answer = (_request, response) => (fetches++, response.writeHead(500).end());
  const [jwt, started] = [await jwtOf(), performance.now()];
  for (let call = 0; call < 100; call++) {
    const { status, body, headers } = await whoAmI(jwt);
    expect([status, Number(headers.get('retry-after')) >= 1]).toEqual([503, true]);
    expect(body.message).toContain("cannot fetch the identity provider's JWKS");
  }
  expect(fetches).toBeLessThanOrEqual(1 + (performance.now() - started) / 1000);
  expect((await whoAmI(server.credential)).status).toBe(200);
  answer = provider;
  await expect.poll(async () => (await whoAmI(jwt)).status, { timeout: 60_000 }).toBe(200);
  // Its keys are kept.
  answer = (request) => request.socket.destroy();
  expect((await whoAmI(await jwtOf({ jti: 'new' }))).status).toBe(200);
  answer = provider;
});

test("oidc-provider's access token makes an admin, whom the audit trail names and who cannot sign", async () => {
  const granted = await fetch(`${issuer}/token`, {
    method: 'POST',
    headers: { authorization: `Basic ${btoa('operator-1:secret')}` },
    body: new URLSearchParams({ grant_type: 'client_credentials', resource: AUDIENCE }),
  });
  const { access_token: credential } = (await granted.json()) as any;
  await server.ok('POST', '/api/v1/admin/key-sets', { name: 'partners' }, { credential });
  const { data } = await server.admin('GET', 'audit-events?filter[target]=partners');
  expect(data).toMatchObject([{ actor: 'oidc:operator-1', action: 'key_set.created' }]);
  expect((await server.rest('POST', '/api/v1/sign', { claims: {} }, { credential })).status).toBe(403);
  for (const address of [server.addresses.grpc, server.addresses.http]) {
    const caller = await grpcClient(address, credential).call(ClientService.method.whoAmI);
    expect(caller).toMatchObject({ name: 'oidc:operator-1', scopes: ['admin'] });
  }
  expect(JSON.stringify(server.logs)).not.toContain(credential.split('.')[2]);
});

test.each<[string, () => Promise<string> | string, string]>([
  ['another issuer', () => jwtOf({ iss: `${issuer}/` }), '"iss"'],
  ['a binding to a key', () => jwtOf({ cnf: { 'x5t#S256': 'a' } }), '"cnf"'],
  ['another audience', () => jwtOf({ aud: ['billing'] }), '"aud"'],
  ['no audience', () => jwtOf({ aud: undefined }), '"aud"'],
  ['an expiry in the past', () => jwtOf({ exp: seconds(-31) }), '"exp"'],
  ['no expiry', () => jwtOf({ exp: undefined }), '"exp"'],
  ['a start in the future', () => jwtOf({ nbf: seconds(300) }), '"nbf"'],
  ['no subject', () => jwtOf({ sub: undefined }), '"sub"'],
  ['a subject that is no string', () => jwtOf({ sub: 7 }), '"sub"'],
  ['a subject that would be cut short', () => jwtOf({ sub: 'x'.repeat(256) }), '"sub"'],
  ['alg none', () => new UnsecuredJWT(usualClaims()).encode(), '"alg"'],
  [
    'HS256 under the public key',
    async () => jwtOf({}, { alg: 'HS256' }, Buffer.from(await exportSPKI(pair.publicKey))),
    '"alg"',
  ],
  ['an unknown kid', () => jwtOf({}, { kid: 'b' }), 'no applicable key'],
  [
    'a key of its own in the header',
    async () => jwtOf({}, { jwk: await exportJWK(stranger.publicKey) }, stranger.privateKey),
    'signature',
  ],
  ['no shape', () => 'eyJ.', 'Invalid'],
])('a JWT with %s is refused', async (_name, make, cause) => {
  const { status, body } = await whoAmI(await make());
  expect([status, body.message]).toEqual([401, expect.stringContaining(cause)]);
});

test.each([
  [
    ['help desk', 'security'],
    ['admin', 'read'],
  ],
  ['help desk', ['read']],
  [[LDAP_GROUP], ['read']],
  [['cn'], undefined],
  [['admin', 'Security'], undefined],
  ['not security', undefined],
  [{ security: true }, undefined],
  [undefined, undefined],
])('the groups %j grant %j', async (groups, scopes) => {
  const { status, body } = await whoAmI(await jwtOf({ groups, aud: ['billing', AUDIENCE] }));
  expect([status, body.scopes]).toEqual([scopes ? 200 : 403, scopes]);
});

test('a reader changes nothing', async () => {
  const credential = await jwtOf({ groups: ['help desk'] });
  expect((await server.rest('DELETE', '/api/v1/admin/key-sets/partners', {}, { credential })).status).toBe(
    403,
  );
});

test.each([{ _claim_names: { groups: 'src1' } }, { hasgroups: true }])(
  '%j says that the groups were left out',
  async (claims) => {
    const { status, body } = await whoAmI(await jwtOf({ groups: undefined, ...claims }));
    expect([status, body.message]).toEqual([403, expect.stringContaining('left the claim "groups" out')]);
  },
);

test('there may be several claims, nested or with dots in their names', async () => {
  await serve({ '--oidc-scope-claim': 'realm.roles, roles' });
  for (const claims of [
    { realm: { roles: ['help desk'] } },
    { 'realm.roles': ['help desk'] },
    { roles: [{ value: 'help desk' }] },
  ])
    expect((await whoAmI(await jwtOf(claims))).body.scopes).toEqual(['read']);
});

test("Keyturn's own JWTs never qualify, even if it is named as the provider", async () => {
  await serve({ '--oidc-scope-claim': 'scope' });
  await server.admin('PATCH', 'key-sets/default', { issuer });
  const claims = { ...usualClaims(), scope: 'openid security' };
  const own = [];
  for (const algorithm of ['RS256', 'ES256', 'EdDSA']) {
    await server.activeKey({ algorithm });
    own.push((await server.sign(claims)).token);
  }
  // The issuer's address publishes Keyturn's keys, one that has since been revoked, and one of another signer.
  const keys = [...(await server.jwks()).keys, { ...(await exportJWK(pair.publicKey)), kid: 'a' }];
  answer = (_request, response) => response.end(JSON.stringify({ keys }));
  const { data } = await server.admin('GET', 'signing-keys?filter[state]=RETIRED');
  await server.admin('POST', `signing-keys/${data[0].id}/revoke`);
  for (const jwt of own) {
    const { status, body } = await whoAmI(jwt);
    expect([status, body.message]).toEqual([401, expect.stringContaining('Keyturn signed')]);
  }
  expect((await whoAmI(await jwtOf(claims))).body.scopes).toEqual(['admin']);
});

test("nor do they if the flags name Keyturn's own issuer and JWKS", async () => {
  const address = `127.0.0.1:${await freePort()}`;
  const url = `http://${address}`;
  const own = { '--oidc-issuer': url, '--oidc-jwks-url': `${url}/.well-known/jwks.json` };
  await server.admin('PATCH', 'key-sets/default', { issuer: url });
  const { token } = await server.sign({ ...usualClaims(), iss: url });
  await serve({ '--listen': address, ...own });
  const { status, body } = await whoAmI(token);
  expect([status, body.message]).toEqual([401, expect.stringContaining('Keyturn signed')]);
});

describe('the flags', () => {
  const flags = {
    ...{
      listen: '127.0.0.1:0',
      grpcListen: 'off',
      publicListen: 'off',
      probeListen: 'off',
      kubernetesSocket: 'off',
    },
    ...{ oidcIssuer: 'https://id.example', oidcAudience: AUDIENCE, oidcJwksUrl: 'https://id.example/jwks' },
    ...{ oidcScopeClaim: 'groups', oidcScopeMap: 'security=admin' },
  };
  test.each([
    [{ oidcAudience: undefined }, 'needs all of'],
    [{ oidcJwksUrl: 'http://id.example/jwks' }, 'https://'],
    [{ oidcJwksUrl: 'https://user:secret@id.example/jwks' }, 'without a user name'],
    [{ oidcScopeMap: 'login=sign' }, '"login=sign"'],
    [{ oidcScopeMap: 'security=amdin,support=read' }, '"security=amdin"'],
    [{ oidcScopeMap: 'cn=admin,ou=groups,dc=example=admin' }, '\\, for a comma'],
  ])('refuse %j', (change, message) => {
    expect(() => serverOptions({ ...flags, ...change } as any)).toThrow(message);
  });
});
