import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { SignJWT } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { jwtCallerOptions } from '../../src/cli/issuer-flags.js';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { exchange } from '../api/wire.js';
import { inSeconds } from '../issuers/support.js';
import { certificate } from '../support/certificates.js';
import { onCleanup, saved } from '../support/cleanup.js';
import { keyturn } from '../support/cli.js';
import { grpcClient } from '../support/grpc.js';
import { Postgres } from '../support/postgres.js';
import { TestServer, deploy, startServer } from '../support/server.js';
import { importPair } from '../support/token-tools.js';

const ISSUER = 'https://platform.example';
const pairs = Object.fromEntries(
  ['usual', 'moved'].map((kid) => [kid, generateKeyPairSync('ec', { namedCurve: 'P-256' })]),
);
const tokenFile = saved('stale');

let args: string[];
let postgres: Postgres;
let server: TestServer;

const jwtOf = (sub: string, claims: object = {}, kid = 'usual') =>
  new SignJWT({ iss: ISSUER, aud: ['keyturn'], sub, exp: inSeconds(600), ...claims })
    .setProtectedHeader({ alg: 'ES256', kid })
    .sign(pairs[kid]!.privateKey);
const identityOf = (subject: string) => ({ issuer: ISSUER, subject });
const addClient = (name: string, more: object = {}) =>
  server.admin('POST', 'clients', { name, scopes: ['sign'], identity: identityOf(name), ...more });
const signWith = (credential: string) => server.rest('POST', '/api/v1/sign', { claims: {} }, { credential });
const refusal = (status: number, text: string) => ({
  status,
  body: { message: expect.stringContaining(text) },
});

beforeAll(async () => {
  // As a cluster's API server is: under a CA of its own, and only for those who show a token.
  const ca = certificate('platform CA');
  const keys = Object.entries(pairs).map(([kid, { publicKey }]) => ({
    kid,
    ...publicKey.export({ format: 'jwk' }),
  }));
  const site = createServer(certificate('platform', ca, 'IP:127.0.0.1'), ({ headers }, response) => {
    response.writeHead(headers.authorization === 'Bearer fresh' ? 200 : 401).end(JSON.stringify({ keys }));
  });
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onCleanup(() => site.close().closeAllConnections());
  const url = `https://127.0.0.1:${(site.address() as AddressInfo).port}`;
  args = [
    ...['--workload-issuer', ISSUER, '--workload-audience', 'keyturn', '--workload-jwks-url', url],
    ...['--workload-jwks-ca', ca.certFile, '--workload-jwks-token-file', tokenFile],
    ...['--oidc-issuer', ISSUER, '--oidc-audience', 'people', '--oidc-jwks-url', url],
    ...['--oidc-scope-map', 'security=admin', '--max-staleness', '1h'],
  ];
  postgres = await Postgres.create();
  server = await startServer({ deployment: await deploy({ database: await postgres.newDatabase() }), args });
  await server.activeKey();
});

test('a client with an identity gets no credential, and signs once the JWKS can be fetched', async () => {
  expect(await addClient('cart')).not.toHaveProperty('token');
  const jwt = await jwtOf('cart');
  expect(await signWith(jwt)).toMatchObject(refusal(503, '(it answered 401); check --workload-jwks-url'));
  writeFileSync(tokenFile, '\ufefffresh\r\n');
  await expect.poll(async () => (await signWith(jwt)).status).toBe(200);
  const { token } = await grpcClient(server.addresses.grpc, jwt).call(SigningKeyService.method.sign, {
    claims: {},
  });
  const { jti } = (await server.verify(token)).payload;
  await expect.poll(() => server.events('jwt.signed').at(-1)).toMatchObject({ client: 'cart', jti });
  expect(server.events('jwks.fetch_failed')[0]).toMatchObject({ flag: '--workload-jwks-url' });
  expect(JSON.stringify(server.logs)).not.toContain(jwt.split('.')[2]);
});

test('a forged JWT gets no go-ahead for its body, and no word on its length', async () => {
  const forged = `${(await jwtOf('billing')).slice(0, -8)}AAAAAAAA`;
  for (const length of [100, 9_999_999]) {
    const head = `Host: a\r\nAuthorization: Bearer ${forged}\r\nExpect: 100-continue\r\nContent-Length: ${length}`;
    const answer = await exchange(server.addresses.http, `POST /api/v1/sign HTTP/1.1\r\n${head}\r\n\r\n`);
    expect(answer).toMatch(/^HTTP\/1.1 401 /);
  }
});

test('a JWT that is bound to a key is no bearer credential', async () => {
  expect(await signWith(await jwtOf('cart', { cnf: { jkt: 'a' } }))).toMatchObject(refusal(401, '"cnf"'));
});

test("the platform's CA counts for its JWKS alone, and a person's audience makes no workload", async () => {
  expect(await signWith(await jwtOf('cart', { aud: 'people' }))).toMatchObject(
    refusal(503, 'UNABLE_TO_VERIFY'),
  );
});

test.each<[string, () => Promise<string>, string]>([
  ['another audience', () => jwtOf('cart', { aud: ISSUER }), '"aud" must include "keyturn"'],
  ['no audience', () => jwtOf('cart', { aud: undefined }), '"aud"'],
  ['another issuer', () => jwtOf('cart', { iss: `${ISSUER}/` }), '"iss"'],
  ['no expiry', () => jwtOf('cart', { exp: undefined }), '"exp"'],
  ['a subject of no client', () => jwtOf('Cart'), 'no client has the identity'],
  ['a subject that is no string', () => jwtOf('', { sub: ['cart'] }), '"sub"'],
  [
    "another JWT's signature",
    async () => (await jwtOf('cart')).slice(0, -86) + (await jwtOf('x')).slice(-86),
    'signature',
  ],
])('a JWT with %s is refused', async (_name, make, cause) => {
  expect(await signWith(await make())).toMatchObject(refusal(401, cause));
});

test('a JWT that has worked stops with its expiry', async () => {
  const jwt = await jwtOf('cart', { exp: inSeconds(4 - 30) });
  await signWith(jwt);
  await expect.poll(() => signWith(jwt), { interval: 200 }).toMatchObject(refusal(401, '"exp"'));
});

test('it follows each change of its client at once', async () => {
  await addClient('till');
  const jwt = await jwtOf('till');
  const after = async (change: object) => (
    await server.admin('PATCH', 'clients/till', change),
    signWith(jwt)
  );
  expect((await signWith(jwt)).status).toBe(200);
  expect((await after({ policy: { subjects: ['a'] } })).status).toBe(403);
  expect((await after({ policy: null, identity: { subject: 'other' } })).status).toBe(401);
  expect((await after({ identity: { subject: 'till' } })).status).toBe(200);
  expect((await after({ identity: { issuer: 'https://other.example' } })).status).toBe(401);
  expect((await after({ identity: identityOf('till') })).status).toBe(200);
  await server.admin('DELETE', 'clients/till');
  expect((await signWith(jwt)).status).toBe(401);
  const { data } = await server.admin('GET', 'audit-events?filter[action]=client.updated');
  expect(JSON.stringify(data)).toContain('https://other.example');
});

test('no JWT leaves for a workload whose client was deleted while it was being signed', async () => {
  await addClient('batch', { policy: { key_sets: ['slow'] } });
  await server.admin('POST', 'key-sets', { name: 'slow' });
  await server.activeKey({ key_set: 'slow', algorithm: 'RS256' });
  const credential = await jwtOf('batch');
  const requests = Array.from({ length: 1000 }, () => ({ key_set: 'slow', claims: {} }));
  const batches = [1, 2, 3].map(() =>
    server.rest('POST', '/api/v1/sign-batch', { requests }, { credential }),
  );
  await expect
    .poll(async () => (await server.admin('GET', 'status')).hsm.queue_depth, { interval: 5 })
    .toBeGreaterThan(0);
  await server.admin('DELETE', 'clients/batch');
  const texts = (await Promise.all(batches)).map(({ text }) => text).join();
  expect(texts).toContain('no client has the identity');
  const later = server.logs.slice(server.logs.findLastIndex(({ event }) => event === 'client.deleted'));
  expect(later.filter(({ event }) => event === 'jwt.signed')).toEqual([]);
});

test.each([
  [{ identity: identityOf('cart') }, 409, 'already has the identity'],
  [{ identity: { subject: 'a' } }, 400, 'identity.issuer must not be empty'],
  [{ identity: identityOf('system:serviceaccount:shop:*') }, 400, 'without *'],
  [{ identity: identityOf('cart\n') }, 400, 'control character'],
])('a client with %j is refused', async (more, status, cause) => {
  const client = { name: 'other', scopes: ['sign'], ...more };
  expect(await server.rest('POST', '/api/v1/admin/clients', client)).toMatchObject(refusal(status, cause));
});

test('the command line sets and unsets an identity, and warns of an issuer that is not trusted', async () => {
  const env = { KEYTURN_URL: server.url, KEYTURN_TOKEN: server.credential };
  const clients = (line: string) => keyturn(['clients', ...line.split(' ')], { env });
  const made = await clients(
    'create job --scopes admin --identity-issuer https://ci.example --identity-subject job',
  );
  expect(made.stdout).toMatch(/identity\.subject +job/);
  expect(made.stderr).toContain('--workload-issuer');
  // Until it can call, it cannot be the admin that remains.
  expect((await clients('delete admin')).stderr).toContain('last admin that can call');
  expect(await clients(`update job --identity-issuer ${ISSUER}`)).toMatchObject({ code: 0, stderr: '' });
  const asJob = { ...env, KEYTURN_TOKEN: await jwtOf('job') };
  expect(await keyturn(['clients', 'get', 'job'], { env: asJob })).toMatchObject({ code: 0 });
  expect((await clients('update job --unset identity')).stderr).toContain('has no credential');
  await clients('replace-credential job');
  expect((await clients('update job --identity-subject job')).stderr).toContain('works beside its identity');
  expect((await clients('update job --unset identity')).stdout).toMatch(/^(?![^]*identity)id /);
});

test('a key of the platform stops counting once Keyturn has it, and for good', async () => {
  const jwt = await jwtOf('cart', {}, 'moved');
  expect((await signWith(jwt)).status).toBe(200);
  await importPair(server.deployment.token, 'moved', '01', pairs.moved!);
  const { id } = await server.admin('POST', 'signing-keys/adopt', { label: 'moved', retired: true });
  expect(await signWith(jwt)).toMatchObject(refusal(401, 'Keyturn signed'));
  await server.admin('POST', `signing-keys/${id}/revoke`);
  server = await server.restart();
  expect(await signWith(jwt)).toMatchObject(refusal(401, 'Keyturn signed'));
});

test('with the database away, known and new JWTs still sign', async () => {
  const known = await jwtOf('cart');
  expect((await signWith(known)).status).toBe(200);
  await postgres.stop();
  for (const jwt of [known, await jwtOf('cart', { jti: 'new' })])
    expect((await signWith(jwt)).status).toBe(200);
});

describe('the flags', () => {
  const flags = {
    workloadIssuer: ISSUER,
    workloadAudience: 'keyturn',
    workloadJwksUrl: ISSUER,
    oidcScopeClaim: 'a',
  };
  test.each([
    [{ workloadAudience: undefined }, 'needs all of'],
    [{ workloadAudience: '' }, 'needs all of'],
    [{ workloadAudience: ISSUER }, 'name Keyturn alone'],
    [{ workloadJwksUrl: 'http://platform.example' }, 'https://'],
    [
      { oidcIssuer: ISSUER, oidcAudience: 'keyturn', oidcJwksUrl: ISSUER, oidcScopeMap: 'a=read' },
      'must differ',
    ],
  ])('refuse %j', (change, message) => {
    expect(() => jwtCallerOptions({ ...flags, ...change } as any)).toThrow(message);
  });

  test.each(['--workload-jwks-ca', '--workload-jwks-token-file'])(
    '%s must be there at the start',
    async (flag) => {
      const { listening } = new TestServer(server.deployment, {
        args: args.with(args.indexOf(flag) + 1, '/absent'),
      });
      await expect(listening).rejects.toThrow(new RegExp(`ended with 78.*${flag}`));
    },
  );
});
