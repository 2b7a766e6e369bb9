import { beforeAll, describe, expect, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { SIGN, answerOf, exchange, openSession } from './wire.js';

const JWKS = '/.well-known/jwks.json';

let server: TestServer;
beforeAll(async () => {
  server = await startServer({ args: ['--public-listen', '127.0.0.1:0'] });
});

test('an empty JWKS is not to be cached', async () => {
  const { body, headers } = await server.rest('GET', JWKS);
  expect([body, headers.get('cache-control')]).toEqual([{ keys: [] }, 'no-cache']);
});

test('it holds pending, active and retired keys, and its ETag follows them', async () => {
  const retired = await server.activeKey();
  const { token } = await server.sign();
  const active = await server.activeKey({ algorithm: 'EdDSA' });
  const pending = await server.admin('POST', 'signing-keys', { algorithm: 'ES384' });
  const before = await server.rest('GET', JWKS);
  expect(new Set(before.body.keys)).toEqual(new Set([retired, active, pending].map((key) => key.public_key)));
  await server.verify(token);

  await server.admin('POST', `signing-keys/${pending.id}/revoke`);
  const headers = { 'if-none-match': before.headers.get('etag') };
  const after = await server.rest('GET', JWKS, undefined, { headers });
  expect(new Set(after.body.keys)).toEqual(new Set([retired.public_key, active.public_key]));
});

describe.each(['http', 'public'] as const)('on the %s listener', (listener) => {
  const get = (path: string, init?: RequestInit) =>
    fetch(`http://${server.addresses[listener]}${path}`, init);
  const CACHING = { 'cache-control': 'public, max-age=300', 'access-control-allow-origin': '*' };

  test('GET, HEAD and 304 agree', async () => {
    const full = await get(`${JWKS}?anything=%zz`);
    const [etag, text] = [full.headers.get('etag')!, await full.text()];
    const whole = {
      ...CACHING,
      etag,
      'content-type': 'application/json',
      'content-length': `${text.length}`,
    };
    expect(etag).toMatch(/^"[^"]+"$/);
    expect(Object.fromEntries(full.headers)).toMatchObject(whole);
    expect(Object.fromEntries((await get(JWKS, { method: 'HEAD' })).headers)).toMatchObject(whole);
    expect(await (await get(`/sets/default${JWKS}`)).text()).toBe(text);

    for (const known of [etag, `W/${etag}`, `"other", ${etag}`, '*']) {
      const { status, headers } = await get(JWKS, { headers: { 'if-none-match': known } });
      expect({ status, ...Object.fromEntries(headers) }).toMatchObject({ status: 304, etag, ...CACHING });
    }
  });

  test('HEAD has no body, and HTTP/2 has the same one', async () => {
    const address = server.addresses[listener];
    const head = await exchange(address, `HEAD ${JWKS} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`);
    expect(head).toMatch(/^HTTP\/1.1 200 [^]*\r\n\r\n$/);
    const { body } = await answerOf(openSession(address).request({ ':path': JWKS }));
    expect(JSON.parse(body.toString())).toEqual(await server.jwks());
  });

  test('any page may ask, and an unknown set is not found', async () => {
    const { status, headers } = await get(JWKS, {
      method: 'OPTIONS',
      headers: { origin: 'https://app.example' },
    });
    expect([status, headers.get('access-control-allow-origin')]).toEqual([204, '*']);
    expect((await get(`/sets/nowhere${JWKS}`)).status).toBe(404);
    expect((await get('/healthz')).status).toBe(200);
  });
});

test('Cache-Control follows jwks_max_age', async () => {
  await server.admin('PATCH', 'key-sets/default', { jwks_max_age: '1m' });
  expect((await server.rest('GET', JWKS)).headers.get('cache-control')).toBe('public, max-age=60');
});

test('the API gives no other origin access', async () => {
  const { headers } = await server.rest('GET', '/api/v1/whoami', undefined, {
    headers: { origin: 'https://app.example' },
  });
  expect([headers.get('access-control-allow-origin'), headers.get('cache-control')]).toEqual([
    null,
    'no-store',
  ]);
});

test.each([
  'GET /api/v1/admin/signing-keys',
  'GET /.well-known/../api/v1/whoami',
  'POST /api/v1/sign',
  `POST ${SIGN}`,
  'POST /keyturn.v1.SigningKeyService/GetJwks',
  'GET /readyz',
  'GET /metrics',
  'GET /openapi.json',
  'GET /console',
])('--public-listen does not serve %s', async (line) => {
  const headers = `Host: a\r\nAuthorization: Bearer ${server.credential}\r\nContent-Type: application/json`;
  const answer = await exchange(
    server.addresses.public,
    `${line} HTTP/1.1\r\n${headers}\r\nConnection: close\r\n\r\n`,
  );
  expect(answer).toMatch(/^HTTP\/1.1 404 /);
});
