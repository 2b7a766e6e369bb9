import { generateKeyPairSync, createPublicKey, hash } from 'node:crypto';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { credentials, loadPackageDefinition, status } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { compactVerify } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { revoke, startVerifying, verdict } from '../ledger/support.js';
import { onCleanup, tempDir } from '../support/cleanup.js';
import { Postgres } from '../support/postgres.js';
import { TestServer, deploy, startServer } from '../support/server.js';
import { scrape } from './scrape.js';

/** The contract, written apart from proto/ and compiled by another protobuf library. */
const CONTRACT = `
  import "google/protobuf/timestamp.proto";
  service ExternalJWTSigner {
    rpc Sign(Claims) returns (Signed);
    rpc FetchKeys(Nothing) returns (Keys);
    rpc Metadata(Nothing) returns (Limits);
  }
  message Nothing {}
  message Claims { string claims = 1; }
  message Signed { string header = 1; string signature = 2; }
  message Keys { repeated Key keys = 1; google.protobuf.Timestamp changed = 2; int64 refresh = 3; }
  message Key { string kid = 1; bytes der = 2; bool excluded = 3; }
  message Limits { int64 longest = 1; }`;
const ISSUER = 'https://kubernetes.default.svc';
const SET = { key_set: 'cluster' };

const directory = tempDir();
const socket = join(directory, 'signer.sock');
const ARGS = ['--kubernetes-socket', socket, '--kubernetes-key-set', 'cluster'];
let server: TestServer;

/** Calls as an API server does: no credential, and "localhost" as the authority. */
function call(method: string, request: object = {}, version = 'v1', address = `unix:${socket}`) {
  const file = join(directory, `${version}.proto`);
  writeFileSync(file, `syntax = "proto3"; package ${version}; ${CONTRACT}`);
  const loaded: any = loadPackageDefinition(loadSync(file, { longs: Number, defaults: true }));
  const client = new loaded[version].ExternalJWTSigner(address, credentials.createInsecure(), {
    'grpc.default_authority': 'localhost',
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
  });
  onCleanup(() => client.close());
  return new Promise<any>((resolve, reject) =>
    client[method](request, (error: Error, answer: unknown) => (error ? reject(error) : resolve(answer))),
  );
}

const encode = (text: string) => Buffer.from(text).toString('base64url');
function claimsFor(lifetime: number, more: object = {}) {
  const iat = Math.floor(Date.now() / 1000);
  const account = { sub: 'system:serviceaccount:shop:cart', 'kubernetes.io': { namespace: 'shop' } };
  return JSON.stringify({
    aud: [ISSUER],
    exp: iat + lifetime,
    iat,
    iss: ISSUER,
    nbf: iat,
    ...account,
    ...more,
  });
}

async function issue(text = claimsFor(600), version?: string) {
  const { header, signature } = await call('Sign', { claims: encode(text) }, version);
  return `${header}.${encode(text)}.${signature}`;
}

function verify(jwt: string, { keys }: any) {
  return compactVerify(jwt, ({ kid }) => {
    const { der } = keys.find((key: any) => key.kid === kid);
    return createPublicKey({ key: der, format: 'der', type: 'spki' });
  });
}

const refusal = (code: status, text: string) => ({ code, details: expect.stringContaining(text) });
const failureOf = (args: string[]) => new TestServer(server.deployment, { args }).listening;

beforeAll(async () => {
  const first = await startServer();
  const settings = { algorithm: 'ES256', issuer: ISSUER, max_ttl: '1h', jwks_max_age: 1, publish_delay: 1 };
  await first.admin('POST', 'key-sets', { name: 'cluster', ...settings });
  await first.admin('PATCH', 'key-sets/default', { algorithm: 'PS256' });
  await first.stop();
  server = await startServer({ deployment: first.deployment, args: ARGS });
});

test("the socket is its owner's alone, and no other listener has the service", async () => {
  expect(statSync(socket).mode & 0o777).toBe(0o600);
  for (const address of [server.addresses.grpc, server.addresses.http])
    await expect(call('Metadata', {}, 'v1', address)).rejects.toMatchObject({ code: status.UNIMPLEMENTED });
});

/** The API server would refuse an empty list, and its JWKS a list of excluded keys; both would keep the old keys. */
async function expectPlaceholder(address?: string) {
  const { keys, changed, refresh } = await call('FetchKeys', {}, 'v1', address);
  expect(keys).toMatchObject([{ kid: 'keyturn-no-key', excluded: false }]);
  const { crv, x } = createPublicKey({ key: keys[0].der, format: 'der', type: 'spki' }).export({
    format: 'jwk',
  });
  expect([crv, x]).toEqual(['P-256', hash('sha256', 'Keyturn has no key', 'base64url')]);
  expect([changed !== null, refresh > 0]).toEqual([true, true]);
}

test('a set without keys lists a placeholder, and signs nothing', async () => {
  await expectPlaceholder();
  await expect(issue()).rejects.toMatchObject(refusal(status.FAILED_PRECONDITION, 'no active key'));
  expect(await server.jwks('cluster')).toEqual({ keys: [] });
});

test.each(['RS256', 'ES384', 'ES512', 'ES256'])('%s signs the very bytes, under both names', async (alg) => {
  const { kid } = await server.activeKey({ ...SET, algorithm: alg });
  // No serialiser would write it so, and it has no jti.
  const text = claimsFor(600).replace('{', '{ "z" : "\\u003cé", "n":1.0,\n');
  for (const version of ['v1', 'v1alpha1']) {
    const fetched = await call('FetchKeys', {}, version);
    const { payload, protectedHeader } = await verify(await issue(text, version), fetched);
    expect(Buffer.from(payload).toString()).toBe(text);
    expect(protectedHeader).toEqual({ alg, kid, typ: 'JWT' });
    expect(fetched.refresh).toBe(1);
    expect(fetched.keys.filter((key: any) => key.excluded)).toEqual([]);
    expect(await call('Metadata', {}, version)).toEqual({ longest: 3600 });
  }
});

test('certificate_headers never reach the API server, which refuses them', async () => {
  const change = (settings: object) => server.admin('PATCH', 'key-sets/cluster', settings);
  await change({ certificate_subject: 'CN=cluster' });
  const { kid } = await server.activeKey(SET);
  await change({ certificate_headers: ['x5t', 'x5c'] });
  const { protectedHeader } = await verify(await issue(), await call('FetchKeys'));
  await change({ certificate_subject: null, certificate_headers: null });
  expect(protectedHeader).toEqual({ alg: 'ES256', kid, typ: 'JWT' });
});

test('the lifetime that Metadata names is signed, logged and counted', async () => {
  const signatures = async () => (await scrape(server))['signatures_total{key_set="cluster"}']!;
  const before = await signatures();
  await server.verify(await issue(claimsFor(3600, { jti: 'longest' })), 'cluster');
  expect(await signatures()).toBe(before + 1);
  await expect
    .poll(() => server.events('jwt.signed').at(-1))
    .toMatchObject({ client: 'keyturn:kubernetes', key_set: 'cluster', jti: 'longest', aud: [ISSUER] });
});

test.each<[string, () => string, string]>([
  ['a longer lifetime', () => encode(claimsFor(3700)), 'max_ttl'],
  ['no expiry', () => encode(claimsFor(600, { exp: undefined })), '"exp" is missing'],
  ['an expiry in the past', () => encode(claimsFor(-1)), 'in the past'],
  ['a second expiry', () => encode(claimsFor(600).replace('{', '{"exp":9999999999,')), '"exp"'],
  ['another issuer', () => encode(claimsFor(600, { iss: 'other' })), '"iss"'],
  ['over 64 KiB', () => encode(claimsFor(600, { big: 'x'.repeat(65_536) })), '64 KiB'],
  ['over 32 levels', () => encode(`{"a":${'['.repeat(40)}${']'.repeat(40)}}`), 'levels deep'],
  ['padding', () => `${encode(claimsFor(600))}=`, 'unpadded base64url'],
  ['a second segment', () => `${encode(claimsFor(600))}.e30`, 'unpadded base64url'],
  ['no object', () => encode('[]'), 'JSON object'],
])('claims with %s are refused, and the refusal is logged', async (_name, claims, cause) => {
  const error = await call('Sign', { claims: claims() }).catch((failure) => failure);
  expect(error).toMatchObject(refusal(status.INVALID_ARGUMENT, cause));
  await expect
    .poll(() => server.logs.filter((line) => line.request_id === error.metadata.get('x-request-id')[0]))
    .toMatchObject([{ event: 'jwt.refused', client: 'keyturn:kubernetes' }]);
});

test('a request over 4 MiB is refused', async () => {
  const claims = 'A'.repeat(4 * 1024 * 1024 + 1);
  await expect(call('Sign', { claims })).rejects.toMatchObject({ code: status.RESOURCE_EXHAUSTED });
});

test('a key is listed before it signs, and the timestamp moves only with the list', async () => {
  const [old, before] = [await issue(), await call('FetchKeys')];
  const next = await server.admin('POST', 'signing-keys/rotate', SET);
  const announced = await call('FetchKeys');
  expect(announced.changed).not.toEqual(before.changed);
  await expect.poll(async () => (await verify(await issue(), announced)).protectedHeader.kid).toBe(next.kid);
  expect(await call('FetchKeys')).toEqual(announced);

  const { kid } = (await verify(old, announced)).protectedHeader;
  const { data } = await server.admin('GET', `signing-keys?key_set=cluster&filter[kid]=${kid}`);
  await server.admin('POST', `signing-keys/${data[0].id}/revoke`);
  const after = await call('FetchKeys');
  expect(after.keys).toEqual(announced.keys.filter((key: any) => key.kid !== kid));
  expect(after.changed).not.toEqual(announced.changed);
});

test.each([
  ['PATCH', 'key-sets/cluster', { algorithm: 'EdDSA' }, 'refuses EdDSA'],
  ['PATCH', 'key-sets/cluster', { max_ttl: 599, default_ttl: 60 }, 'at least 10m'],
  ['POST', 'signing-keys', { ...SET, algorithm: 'RS384' }, 'refuses RS384'],
  [
    'POST',
    'signing-keys/publish',
    { ...SET, public_key: generateKeyPairSync('ed25519').publicKey.export({ format: 'jwk' }) },
    'refuses EdDSA',
  ],
  ['POST', 'signing-keys/rotate', { ...SET, algorithm: 'PS256' }, 'refuses PS256'],
])('%s %s %j is refused for the sake of Kubernetes', async (method, path, body, message) => {
  await expect(server.admin(method, path, body)).rejects.toThrow(message);
});

describe('at start-up', () => {
  test('a socket in use is left alone, and one that a kill has left is replaced', async () => {
    await expect(failureOf(ARGS)).rejects.toThrow('already in use');
    const before = await call('FetchKeys');
    await server.stop('SIGKILL');
    expect(statSync(socket).isSocket()).toBe(true);
    server = await server.restart();
    expect(await call('FetchKeys')).toEqual(before);
    expect(await server.stop()).toBe(0);
    expect(existsSync(socket)).toBe(false);
  });

  test('a file that is no socket is kept', async () => {
    writeFileSync(socket, 'precious');
    await expect(failureOf(ARGS)).rejects.toThrow('--kubernetes-socket');
    expect(readFileSync(socket, 'utf8')).toBe('precious');
  });

  test('a set is refused for a pending key that could take over', async () => {
    const other = await startServer();
    await other.admin('POST', 'signing-keys', { algorithm: 'EdDSA' });
    await other.stop();
    const args = ['--kubernetes-socket', join(other.deployment.directory, 'signer.sock')];
    await expect(new TestServer(other.deployment, { args }).listening).rejects.toThrow('refuses EdDSA');
  });

  test('a set whose algorithm Kubernetes lacks is refused', async () => {
    await expect(failureOf(ARGS.with(-1, 'default'))).rejects.toThrow(
      /ended with 78.*refuses PS256; use one of RS256, ES256/,
    );
  });
});

describe('a set that is made after the start', () => {
  let late: TestServer;
  let address: string;
  const ask = (method: string) => call(method, {}, 'v1', address);

  const warningOf = async (method: string, path: string, body: object) =>
    (await late.rest(method, `/api/v1/admin/${path}`, body)).headers.get('keyturn-warning');

  test('is waited for, with a warning', async () => {
    const path = join(tempDir(), 'signer.sock');
    address = `unix:${path}`;
    late = await startServer({ args: ARGS.with(1, path) });
    expect(late.events('kubernetes.no_key_set')).toMatchObject([{ key_set: 'cluster' }]);
    await expectPlaceholder(address);
    await expect(ask('Metadata')).rejects.toMatchObject(refusal(status.NOT_FOUND, 'no key set "cluster"'));
    const set = { name: 'cluster', issuer: 'https://cluster.example' };
    await expect(late.admin('POST', 'key-sets', { ...set, purpose: 'jws' })).rejects.toThrow('purpose jwt');
    expect(await warningOf('POST', 'key-sets', set)).toBeNull();
    expect(await ask('Metadata')).toEqual({ longest: 86_400 });
  });

  test.each([
    [{ max_ttl: '2h' }, 'old max_ttl (1d)'],
    [{ issuer: 'https://other.example' }, '--service-account-issuer is "https://other.example"'],
  ])('warns that %j breaks a running API server', async (change, text) => {
    expect(await warningOf('PATCH', 'key-sets/cluster', { max_ttl: '1d' })).toBeNull();
    const logged = late.events('kubernetes.restart_needed').length;
    expect(await warningOf('PATCH', 'key-sets/cluster', change)).toContain(text);
    await expect
      .poll(() => late.events('kubernetes.restart_needed').slice(logged))
      .toMatchObject([{ message: expect.stringContaining(text) }]);
  });

  test('takes its last key away within seconds, whatever jwks_max_age says, and keeps it away once deleted', async () => {
    const { id, kid } = await late.activeKey(SET);
    expect(await ask('FetchKeys')).toMatchObject({ keys: [{ kid }], refresh: 5 });
    await late.admin('POST', `signing-keys/${id}/revoke`, { skip_replacement: true });
    await expectPlaceholder(address);
    await late.admin('DELETE', 'key-sets/cluster');
    await expectPlaceholder(address);
  });
});

test('no key of a jws set is listed, though another process makes it', async () => {
  const path = join(tempDir(), 'signer.sock');
  const signer = await startServer({ args: ARGS.with(1, path) });
  const other = await startServer({ deployment: signer.deployment });
  await other.admin('POST', 'key-sets', { name: 'cluster', purpose: 'jws' });
  await other.activeKey(SET);
  expect((await signer.admin('GET', 'signing-keys?key_set=cluster')).data).toHaveLength(1);
  await expectPlaceholder(`unix:${path}`);
});

test("the whole lifetime is signed though the machine's clock is ahead of PostgreSQL's, within the margin", async () => {
  const deployment = await deploy({ database: await (await Postgres.create()).newDatabase() });
  const path = join(deployment.directory, 'signer.sock');
  const nodeArgs = [
    '--import',
    'data:text/javascript,const { now } = Date; Date.now = () => now() + 120_000',
  ];
  const ahead = await startServer({ deployment, nodeArgs, args: ['--kubernetes-socket', path] });
  await ahead.activeKey();
  const sign = () => call('Sign', { claims: encode(claimsFor(86_400 + 115)) }, 'v1', `unix:${path}`);
  expect(await sign()).toHaveProperty('signature');
  await ahead.admin('PATCH', 'key-sets/default', { expiry_margin: 1 });
  await expect(sign()).rejects.toMatchObject(refusal(status.INVALID_ARGUMENT, 'max_ttl'));
});

test("a service account's token is in the ledger, and can be revoked", async () => {
  const deployment = await deploy();
  const path = join(deployment.directory, 'signer.sock');
  const recording = await startVerifying({ deployment, args: ['--kubernetes-socket', path] });
  await recording.admin('PATCH', 'key-sets/default', { record_jwts: true });
  await recording.activeKey();
  const claims = encode(claimsFor(600));
  const { header, signature } = await call('Sign', { claims }, 'v1', `unix:${path}`);
  const jwt = `${header}.${claims}.${signature}`;
  expect(await verdict(recording, jwt)).toBe('valid');
  expect(await revoke(recording, { client: 'keyturn:kubernetes' })).toBe(1);
  expect(await verdict(recording, jwt)).toBe('revoked');
});
