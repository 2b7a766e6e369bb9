import { join } from 'node:path';
import { decodeJwt, decodeProtectedHeader } from 'jose';
import { beforeAll, expect, test } from 'vitest';
import { saved, tempDir } from '../../support/cleanup.js';
import { blocksOf, follow } from '../../support/pages.js';
import { startServer, uriOf, type TestServer } from '../../support/server.js';
import { Cluster, ISSUER, PATIENTLY } from './cluster.js';

// One story, in order, since each start of the API server is costly.

const CART = 'system:serviceaccount:shop:cart';
const SET = { key_set: 'cluster' };
const COMMANDS = blocksOf('kubernetes.md').join('').split('\n');
const socket = join(tempDir(), 'signer.sock');

let cluster: Cluster;
let server: TestServer;
/** Signed by the cluster's own key. */
let old: { pod: string; secret: string };

const issue = (spec?: object) => cluster.token('shop', 'cart', spec);
const kidOf = (jwt: string) => decodeProtectedHeader(jwt).kid;
const clusterKids = async () => (await cluster.ok('GET', '/openid/v1/jwks')).keys.map(({ kid }: any) => kid);
const published = async (state = '') =>
  (await server.admin('GET', `signing-keys?key_set=cluster${state && `&filter[state]=${state}`}`)).data;
const revoke = ({ id }: any, request = {}) => server.admin('POST', `signing-keys/${id}/revoke`, request);
const expectRefusedSoon = (jwt: string) => expect.poll(() => cluster.review(jwt), PATIENTLY).toBeUndefined();

/** Runs, as typed, the lines of the page that start with these words. */
function followPage(target: TestServer, ...starts: string[]) {
  const lines = starts.map((start) => COMMANDS.find((line) => line.startsWith(start)));
  const { token } = target.deployment;
  const env = { ...token.env, KEYTURN_PKCS11: uriOf(token) };
  return follow(lines.join('\n'), target, { cwd: cluster.directory, env });
}

async function tokenInSecret() {
  const controllers = cluster.startControllers('serviceaccount-token');
  const path = '/api/v1/namespaces/shop/secrets';
  const metadata = { name: 'cart', annotations: { 'kubernetes.io/service-account.name': 'cart' } };
  await cluster.ok('POST', path, { metadata, type: 'kubernetes.io/service-account-token' });
  const read = async () => (await cluster.ok('GET', `${path}/cart`)).data?.token;
  await expect.poll(read, PATIENTLY).toBeDefined();
  await controllers.stop();
  return atob(await read());
}

beforeAll(async () => {
  cluster = await Cluster.create();
  server = await startServer({ args: ['--kubernetes-socket', socket, '--kubernetes-key-set', 'cluster'] });
  // jwks_max_age stays at its five minutes, which a revocation must not wait for.
  await server.admin('POST', 'key-sets', { name: 'cluster', issuer: ISSUER, algorithm: 'ES256' });
  await server.activeKey(SET);
});

test('a cluster starts out with a key of its own', async () => {
  await cluster.start();
  await cluster.namespace('shop', ['cart']);
  old = { pod: await issue(), secret: await tokenInSecret() };
  expect(decodeJwt(old.secret).exp).toBeUndefined();
  expect([await cluster.review(old.pod), await cluster.review(old.secret)]).toEqual([CART, CART]);
});

test('imported as the page says, that key signs tokens that an API server yet to switch accepts', async () => {
  const other = await startServer();
  await other.admin('POST', 'key-sets', { name: 'cluster', issuer: ISSUER });
  await followPage(other, 'kid=', 'keyturn import', 'keyturn keys adopt', 'keyturn keys activate --yes');
  const { token } = await other.sign({ ...decodeJwt(old.pod), jti: 'through-keyturn' }, SET);
  expect(kidOf(token)).toBe(kidOf(old.pod));
  expect(await cluster.review(token)).toBe(CART);
  await other.stop();
});

test('published as the page says, it keeps its tokens valid after the switch', async () => {
  await followPage(server, 'kid=', 'keyturn keys publish');
  await cluster.start(socket);
  const [[active], fresh] = [await published('ACTIVE'), await issue()];
  expect(kidOf(fresh)).toBe(active.kid);
  for (const jwt of [fresh, old.pod, old.secret]) expect(await cluster.review(jwt)).toBe(CART);
  expect(await clusterKids()).toEqual([active.kid, kidOf(old.pod)]);
});

test('tokens of every algorithm, and of the longest lifetime, outlive rotations', async () => {
  const tokens = [];
  for (const algorithm of ['RS256', 'ES384', 'ES512', 'ES256']) {
    const { kid } = await server.activeKey({ ...SET, algorithm });
    const jwt = await issue({ expirationSeconds: 10 * 86_400 });
    const { iat, exp } = (await server.verify(jwt, 'cluster')).payload;
    expect([decodeProtectedHeader(jwt), exp! - iat!]).toEqual([{ alg: algorithm, kid, typ: 'JWT' }, 86_400]);
    tokens.push(jwt);
  }
  for (const jwt of tokens) expect(await cluster.review(jwt)).toBe(CART);
});

test("a revoked key's tokens are refused, and its replacement's accepted", async () => {
  const [[active], doomed] = [await published('ACTIVE'), await issue()];
  expect(await cluster.review(doomed)).toBe(CART);
  await revoke(active);
  await expectRefusedSoon(doomed);
  expect(await cluster.review(await issue())).toBe(CART);
  expect(await clusterKids()).not.toContain(active.kid);
});

test('tokens verify while Keyturn is down, and are issued again once it is back', async () => {
  const before = await issue();
  await server.stop('SIGKILL');
  expect(await cluster.review(before)).toBe(CART);
  server = await server.restart();
  expect(await cluster.review(await issue())).toBe(CART);
});

test('a lowered max_ttl refuses long tokens, as the warning says', async () => {
  const { headers } = await server.rest('PATCH', '/api/v1/admin/key-sets/cluster', { max_ttl: '2h' });
  expect(headers.get('keyturn-warning')).toContain('until it is restarted');
  await expect(issue({ expirationSeconds: 86_400 })).rejects.toThrow('max_ttl');
});

test("the last key is no longer trusted once it is revoked, nor in the cluster's JWKS", async () => {
  const last = await issue();
  for (const key of await published('RETIRED')) await revoke(key);
  await expect.poll(clusterKids, PATIENTLY).toEqual([kidOf(last)]);
  expect(await cluster.review(last)).toBe(CART);
  await revoke((await published('ACTIVE'))[0], { skip_replacement: true });
  for (const jwt of [last, old.secret]) await expectRefusedSoon(jwt);
  await expect.poll(clusterKids, PATIENTLY).toEqual(['keyturn-no-key']);
});

test('the API server restarts on a set without keys, and then follows the new max_ttl', async () => {
  await cluster.start(socket);
  await expect(issue()).rejects.toThrow('no active key');
  const { kid } = await server.activeKey(SET);
  const jwt = await issue({ expirationSeconds: 86_400 });
  const { iat, exp } = decodeJwt(jwt);
  expect([await cluster.review(jwt), exp! - iat!]).toEqual([CART, 7200]);
  await expect.poll(clusterKids, PATIENTLY).toEqual([kid]);
});

test("such a cluster's tokens are no credential for Keyturn, even of a retired key", async () => {
  const retired = await issue({ audiences: ['keyturn'] });
  await server.activeKey(SET);
  const active = await issue({ audiences: ['keyturn'] });
  const args = [
    ...server.options.args!,
    ...['--workload-issuer', ISSUER, '--workload-audience', 'keyturn'],
    ...['--workload-jwks-url', `${cluster.url}/openid/v1/jwks`, '--workload-jwks-ca', cluster.ca.certFile],
    ...['--workload-jwks-token-file', saved(await issue())],
  ];
  await server.stop();
  server = await startServer({ deployment: server.deployment, args });
  await server.admin('POST', 'clients', {
    name: 'cart',
    scopes: ['sign'],
    identity: { issuer: ISSUER, subject: CART },
  });
  for (const credential of [active, retired]) {
    const { status, body } = await server.rest('GET', '/api/v1/whoami', undefined, { credential });
    expect([status, body.message]).toEqual([401, expect.stringContaining('Keyturn signed')]);
  }
});
