import { spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { createRemoteJWKSet, decodeProtectedHeader, jwtVerify } from 'jose';
import * as openid from 'openid-client';
import { beforeAll, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { createProvider } from '../../src/oidc-provider/index.js';
import { onCleanup } from '../support/cleanup.js';
import { startServer, type TestServer } from '../support/server.js';

const SET = { key_set: 'login' };
const BACK = 'http://127.0.0.1/back';

let server: TestServer;
let issuer: string;
let first: any;
beforeAll(async () => {
  server = await startServer();
  await server.admin('POST', 'key-sets', { name: 'login', algorithm: 'ES256' });
  first = await server.activeKey(SET);
  const client = { name: 'provider', scopes: ['sign'], policy: { key_sets: ['login'] } };
  const env = {
    ADDRESS: server.addresses.grpc,
    CREDENTIAL: (await server.admin('POST', 'clients', client)).token,
  };
  const child = spawn(process.execPath, [join(import.meta.dirname, 'provider.mjs')], { env });
  onCleanup(() => child.kill());
  let stderr = '';
  child.stderr.on('data', (text) => (stderr += text));
  for await (const line of createInterface(child.stdout)) if ((issuer = line).startsWith('http://')) break;
  if (!issuer?.startsWith('http://')) throw new Error(stderr);
  await server.admin('PATCH', 'key-sets/login', { issuer });
});

function connect() {
  const client = new KeyturnClient({ address: server.addresses.grpc, credential: server.credential });
  onCleanup(() => client.close());
  return client;
}

/** A relying party that has just started, and checks the signature of each ID token. */
function relyingParty() {
  return openid.discovery(new URL(issuer), 'shop', {}, openid.ClientSecretBasic('secret'), {
    execute: [openid.allowInsecureRequests, openid.enableNonRepudiationChecks],
  });
}

/** Goes through the provider's development pages as a browser would. Returns where it is sent back to. */
async function browse(start: URL) {
  const cookies = new Map<string, string>();
  let [url, body]: [URL, URLSearchParams?] = [start];
  while (!url.href.startsWith(BACK)) {
    const headers = { cookie: [...cookies.values()].join('; ') };
    const response = await fetch(url, { method: body ? 'POST' : 'GET', body, headers, redirect: 'manual' });
    for (const cookie of response.headers.getSetCookie())
      cookies.set(cookie.split('=')[0], cookie.split(';')[0]);
    const [location, page] = [response.headers.get('location'), await response.text()];
    const prompt = /name="prompt" value="(\w+)"/.exec(page)?.[1];
    if (!location && !prompt) throw new Error(page);
    url = new URL(location ?? url, url);
    body = prompt ? new URLSearchParams({ prompt, login: 'ada', password: 'any' }) : undefined;
  }
  return url;
}

/** `meanwhile` runs between the sign-in and the exchange of its code. */
async function signIn(meanwhile?: () => Promise<unknown>) {
  const party = await relyingParty();
  const back = await browse(openid.buildAuthorizationUrl(party, { redirect_uri: BACK, scope: 'openid' }));
  await meanwhile?.();
  const tokens = await openid.authorizationCodeGrant(party, back);
  expect(tokens.claims()!.sub).toBe('ada');
  return { idToken: tokens.id_token!, kid: decodeProtectedHeader(tokens.id_token!).kid };
}

const providerJwks = async () => (await fetch(`${issuer}/jwks`)).json();
const acceptsHint = async (id_token_hint: string) =>
  (await fetch(openid.buildEndSessionUrl(await relyingParty(), { id_token_hint }))).ok;

test('a JWT access token verifies, and Keyturn has logged it', async () => {
  const grant = { resource: 'https://orders.example', scope: 'read' };
  const { access_token } = await openid.clientCredentialsGrant(await relyingParty(), grant);
  const keys = createRemoteJWKSet(new URL(`${issuer}/jwks`));
  const { payload } = await jwtVerify(access_token, keys, {
    issuer,
    audience: grant.resource,
    typ: 'at+jwt',
  });
  await expect
    .poll(() => server.events('jwt.signed'))
    .toMatchObject([{ client: 'provider', jti: payload.jti }]);
});

test('people sign in through a rotation and a revocation', async () => {
  const before = await signIn();
  expect(before.kid).toBe(first.kid);

  const second = await server.admin('POST', 'signing-keys', SET);
  expect(await providerJwks()).toEqual(await server.jwks('login'));
  const rotated = await signIn(() => server.admin('POST', `signing-keys/${second.id}/activate`, {}));
  expect(rotated.kid).toBe(second.kid);

  const third = await server.admin('POST', 'signing-keys', SET);
  const replaced = await signIn(() => server.admin('POST', `signing-keys/${second.id}/revoke`, {}));
  expect(replaced.kid).toBe(third.kid);
  expect((await providerJwks()).keys).toEqual([third.public_key, first.public_key]);
  const hints = [before, rotated, replaced].map(({ idToken }) => acceptsHint(idToken));
  expect(await Promise.all(hints)).toEqual([true, false, true]);
});

test('a private signing key in the configuration, or a set that cannot sign, is refused at the start', async () => {
  const client = connect();
  const jwks = { keys: [{ kty: 'EC', d: 'private' }] };
  await expect(createProvider(issuer, { jwks }, { client })).rejects.toThrow('keyturn import');
  await expect(createProvider(issuer, {}, { client })).rejects.toThrow('no active key');
});

test("a provider takes the set's algorithm, and goes on publishing its own encryption key", async () => {
  await server.admin('POST', 'key-sets', { name: 'rare' });
  const { public_key } = await server.activeKey({ key_set: 'rare', algorithm: 'ES512' });
  const { d, ...published } = generateKeyPairSync('x25519').privateKey.export({ format: 'jwk' });
  const configuration = {
    jwks: { keys: [{ ...published, d, use: 'enc', kid: 'own' }] },
    features: { encryption: { enabled: true } },
  };
  const provider = await createProvider(issuer, configuration, { client: connect(), keySet: 'rare' });
  const http = provider.listen(0, '127.0.0.1');
  onCleanup(() => http.close());
  await once(http, 'listening');
  const get = (path: string) => fetch(`http://127.0.0.1:${(http.address() as any).port}${path}`);
  const [jwks, discovery] = [await get('/jwks'), await get('/.well-known/openid-configuration')];
  expect(jwks.headers.get('content-type')).toContain('application/jwk-set+json');
  expect(await jwks.json()).toEqual({ keys: [public_key, { ...published, use: 'enc', kid: 'own' }] });
  expect(await discovery.json()).toMatchObject({ id_token_signing_alg_values_supported: ['ES512'] });
});

test('the JWKS loses the keys of a deleted set', async () => {
  await server.admin('POST', 'key-sets', { name: 'brief' });
  const { id } = await server.activeKey({ key_set: 'brief' });
  const http = (await createProvider(issuer, {}, { client: connect(), keySet: 'brief' })).listen(
    0,
    '127.0.0.1',
  );
  onCleanup(() => http.close());
  await once(http, 'listening');
  await server.admin('POST', `signing-keys/${id}/revoke`, { skip_replacement: true });
  await server.admin('DELETE', 'key-sets/brief');
  expect(await (await fetch(`http://127.0.0.1:${(http.address() as any).port}/jwks`)).json()).toEqual({
    keys: [],
  });
});

test('a revoked last key verifies no hint and leaves the JWKS, which outlasts Keyturn', async () => {
  const { idToken } = await signIn();
  expect(await acceptsHint(idToken)).toBe(true);
  const [active] = (await server.admin('GET', 'signing-keys?key_set=login&filter[state]=active')).data;
  await server.admin('POST', `signing-keys/${active.id}/revoke`, { skip_replacement: true });
  expect(await providerJwks()).toEqual({ keys: [first.public_key] });
  expect(await acceptsHint(idToken)).toBe(false);
  await server.stop();
  expect(await providerJwks()).toEqual({ keys: [first.public_key] });
});
