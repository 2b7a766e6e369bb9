import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { tempDir } from '../support/cleanup.js';
import { run } from '../support/cli.js';
import { startServer, type TestServer } from '../support/server.js';
import { newCredential } from './clients.js';

const KEYS = '/api/v1/admin/signing-keys';
const UUID = expect.stringMatching(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/);
const TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$/);
const BASE64URL = expect.stringMatching(/^[\w-]+$/);

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
});

async function curl(path: string, ...args: string[]) {
  const authorization = `Authorization: Bearer ${server.credential}`;
  const quiet = ['-q', '-sS', '--noproxy', '*', '-w', '\n%{http_code}'];
  const { stdout, stderr } = await run('curl', [...quiet, server.url + path, '-H', authorization, ...args]);
  expect(stderr).toBe('');
  const [text = '', status] = stdout.split('\n');
  return { status: Number(status), body: text && JSON.parse(text) };
}

const list = (query: string) => server.ok('GET', `${KEYS}?${query}`);
const kids = async (query: string) => (await list(query)).data.map(({ kid }: any) => kid);

describe('the documented examples, with curl', () => {
  let key: any;

  test('list, with no keys', async () => {
    expect(await curl(KEYS, '-G', '-d', 'per_page=10', '-d', 'page=1')).toEqual({
      status: 200,
      body: { data: [], meta: { page: 1, from: 0, to: 0, last_page: 1, per_page: 10, total: 0 } },
    });
  });

  test('create', async () => {
    const { status, body } = await curl(KEYS, '-X', 'POST');
    key = body;
    expect(status).toBe(201);
    expect(key).toEqual({
      id: UUID,
      kid: BASE64URL,
      is_active: false,
      public_key: { kid: key.kid, kty: 'RSA', alg: 'RS256', use: 'sig', n: BASE64URL, e: 'AQAB' },
      created_at: TIME,
      updated_at: TIME,
      ready_at: TIME,
      key_set: 'default',
      state: 'PENDING',
      adopted: false,
      verify_only: false,
      public_key_pem: expect.stringMatching(/^-----BEGIN PUBLIC KEY-----\n/),
      object_id: expect.stringMatching(/^[\da-f]+$/),
    });
  });

  test('sign, before any key is active', async () => {
    expect(await curl('/api/v1/sign', '-d', '{"claims":{}}')).toEqual({
      status: 400,
      body: { code: 'failed_precondition', message: expect.stringContaining('no active key; create a key') },
    });
  });

  test('activate, twice', async () => {
    for (const path of [KEYS, '/api//v1/admin/signing-keys'])
      expect(await curl(`${path}/${key.id}/activate`, '-X', 'POST')).toEqual({ status: 204, body: '' });
  });

  test.each([KEYS, `${KEYS}/`, '/v1/admin/signing-keys', '/api//v1/admin/signing-keys'])(
    'list at %s',
    async (path) => {
      expect((await curl(path, '-G', '-d', 'per_page=10', '-d', 'page=1')).body).toEqual({
        data: [
          {
            ...key,
            is_active: true,
            state: 'ACTIVE',
            updated_at: TIME,
            activated_at: TIME,
            ready_at: undefined,
          },
        ],
        meta: { page: 1, from: 1, to: 1, last_page: 1, per_page: 10, total: 1 },
      });
    },
  );

  test('activating another key deactivates the first', async () => {
    const { body: next } = await curl(KEYS, '-d', '{"algorithm":"ES256"}');
    const ec = { kty: 'EC', alg: 'ES256', use: 'sig', crv: 'P-256', x: BASE64URL, y: BASE64URL };
    expect(next.public_key).toEqual({ kid: next.kid, ...ec });
    await curl(`${KEYS}/${next.id}/activate`, '-X', 'POST');
    expect((await curl(KEYS, '-G', '-d', 'order[created_at]=ASC')).body.data).toMatchObject([
      { id: key.id, is_active: false, state: 'RETIRED', retired_at: TIME, published_until: TIME },
      { id: next.id, is_active: true },
    ]);
  });

  test.each([['--http1.0'], ['--http2'], ['--http2-prior-knowledge'], ['-H', 'Expect: 100-continue']])(
    'sign with %s',
    async (...args) => {
      const { body } = await curl('/api/v1/sign', '-d', '{"claims":{"sub":"a"},"ttl":"2h"}', ...args);
      expect(body).toEqual({ token: expect.any(String), kid: BASE64URL, expires_at: TIME });
      const { payload } = await server.verify(body.token);
      expect([payload.sub, payload.exp! - payload.iat!]).toEqual(['a', 7200]);
    },
  );
});

test.each(['--http1.1', '--http2-prior-knowledge'])(
  'curl %s hears a refusal while it still sends',
  async (version) => {
    const file = join(tempDir(), 'large.json');
    writeFileSync(file, Buffer.alloc(6_000_000, ' '));
    expect((await curl('/api/v1/sign', version, '--data-binary', `@${file}`)).status).toBe(429);
  },
);

describe('lists', () => {
  const SET = 'key_set=many';
  const ALL = `${SET}&per_page=1000`;
  const made: any[] = [];

  beforeAll(async () => {
    await server.admin('POST', 'key-sets', { name: 'many', algorithm: 'ES256' });
    while (made.length < 12) made.push(await server.admin('POST', 'signing-keys', { key_set: 'many' }));
    for (const index of [5, 2, 8, 0]) await server.admin('POST', `signing-keys/${made[index].id}/activate`);
  });

  test('the default is the ten newest', async () => {
    const { data, meta } = await list(SET);
    expect(data.map(({ id }: any) => id)).toEqual(
      made
        .map(({ id }) => id)
        .toReversed()
        .slice(0, 10),
    );
    expect(meta).toEqual({ page: 1, from: 1, to: 10, last_page: 2, per_page: 10, total: 12 });
  });

  test.each([
    'page=3&per_page=5',
    'page=3&perPage=5',
    'pagination[page]=3&pagination[per_page]=5',
    'pagination%5Bpage%5D=3&pagination%5bper_page%5d=5',
  ])('%s', async (query) => {
    const { data, meta } = await list(`${SET}&${query}`);
    expect(data.map(({ id }: any) => id)).toEqual([made[1].id, made[0].id]);
    expect(meta).toEqual({ page: 3, from: 11, to: 12, last_page: 3, per_page: 5, total: 12 });
  });

  test('a page past the end is empty', async () => {
    expect(await list(`${ALL}&page=2147483647`)).toEqual({
      data: [],
      meta: { page: 2147483647, from: 0, to: 0, last_page: 1, per_page: 1000, total: 12 },
    });
  });

  test.each(['kid', 'created_at', 'updated_at'])('order[%s]', async (field) => {
    const values = async (direction: string) =>
      (await list(`${ALL}&order[${field}]=${direction}`)).data.map((key: any) =>
        field === 'kid' ? key.kid : new Date(key[field]).toISOString(),
      );
    const ascending = await values('asc');
    expect(ascending).toHaveLength(12);
    expect(ascending).toEqual(ascending.toSorted());
    expect(await values('DESC')).toEqual(ascending.toReversed());
  });

  test.each(['retiredAt', 'retired_at'])(
    'order[%s] puts never-retired keys last, by the next order',
    async (field) => {
      const retired = [5, 2, 8].map((index) => made[index].kid);
      const rest = made
        .map(({ kid }) => kid)
        .filter((kid) => !retired.includes(kid))
        .sort();
      expect(await kids(`${ALL}&order[${field}]=ASC&order[kid]=ASC`)).toEqual([...retired, ...rest]);
      expect(await kids(`${ALL}&order[${field}]=Desc&order[kid]=ASC`)).toEqual([
        ...retired.toReversed(),
        ...rest,
      ]);
    },
  );

  test('pages do not overlap where keys tie', async () => {
    const pages = await Promise.all(
      [1, 2, 3, 4].map((n) => kids(`${SET}&order[retiredAt]=ASC&per_page=3&page=${n}`)),
    );
    expect(new Set(pages.flat()).size).toBe(12);
  });

  test('filters match exactly', async () => {
    const { kid } = made[3];
    expect(await kids(`${SET}&filter[kid]=${kid}`)).toEqual([kid]);
    for (const near of [kid.slice(1), kid.toUpperCase(), '%25', "'+OR+''='"])
      expect(await kids(`${SET}&filter[kid]=${near}`)).toEqual([]);
    expect(await kids(`${SET}&filter[state]=active`)).toEqual([made[0].kid]);
    expect((await list(`${SET}&filter[state]=RETIRED`)).meta.total).toBe(3);
  });
});

describe('bad input names its cause and changes nothing', () => {
  const changes = async () => (await server.admin('GET', 'audit-events')).meta.total;

  test.each([
    ['POST /not-a-uuid/activate', '', 400, /UUID/],
    [`POST /${randomUUID()}/activate`, '', 404, /key/],
    [`GET /${randomUUID()}`, '', 404, /key/],
    ['GET /%zz', '', 400, /percent-encoding/],
    ['GET ?page=0', '', 400, /page must be 1 or more/],
    ['GET ?page=abc', '', 400, /page must be a whole number.*"abc"/],
    ['GET ?page=1.5', '', 400, /whole number/],
    ['GET ?page=4294967297', '', 400, /whole number/],
    ['GET ?page=1&pagination[page]=2', '', 400, /twice/],
    ['GET ?per_page=0', '', 400, /per_page must be from 1 to 1000/],
    ['GET ?order[colour]=ASC', '', 400, /"colour"; use kid, created_at/],
    ['GET ?order[kid]=up', '', 400, /ASC or DESC, not "up"/],
    ['GET ?order[retiredAt]=ASC&order[retired_at]=DESC', '', 400, /twice/],
    ['GET ?filter[state]=lost', '', 400, /PENDING, ACTIVE/],
    ['GET ?filter[kid]=%00', '', 400, /NUL/],
    ['GET ?filter[__proto__]=x', '', 400, /"filter\[__proto__\]" is unknown/],
    ['GET ?limit=5', '', 400, /"limit" is unknown.*pagination\[per_page\]/],
    ['GET ?key_set=nowhere', '', 404, /"nowhere"/],
    ['POST ', '{"algoritm":"ES256"}', 400, /"algoritm" is unknown.*algorithm/],
    ['POST ', '{"algorithm":"HS256"}', 400, /"HS256"/],
    ['POST ', '{"rsa_bits":1024}', 400, /2048/],
    ['POST ', '{"rsa_bits":2048,"rsaBits":4096}', 400, /twice/],
    ['POST ', '{"algorithm":', 400, /not valid JSON/],
    ['POST ', 'algorithm=ES256', 400, /not valid JSON/],
    ['POST ', '[]', 400, /must be a JSON object/],
    ['DELETE ', '', 405, /takes GET, POST/],
    ['GET /rotate', '', 405, /takes POST/],
    ['GET /a/b/c', '', 404, /nothing at/],
  ])('%s %s', async (line, sent, status, message) => {
    const [verb, path] = line.split(' ');
    const before = await changes();
    const answer = await server.rest(verb!, KEYS + path, sent || undefined);
    expect(answer.body).toEqual({ code: expect.any(String), message: expect.stringMatching(message) });
    expect(answer.status).toBe(status);
    expect(await changes()).toBe(before);
  });

  test('a missing, wrong or weak credential', async () => {
    const [reader, { token }] = [
      await newCredential(server, 'reader', { scopes: ['read'] }),
      await server.sign(),
    ];
    const before = await changes();
    for (const [credential, status, message] of [
      [null, 401, /has no credential/],
      ['kt_wrong', 401, /not known/],
      ['two words', 401, /must read "Bearer CREDENTIAL"/],
      [token, 401, /JWT is not a credential/],
      [reader, 403, /needs the scope "admin"/],
    ] as const) {
      const answer = await server.rest('POST', KEYS, undefined, { credential });
      expect(answer).toMatchObject({ status, body: { message: expect.stringMatching(message) } });
      expect(answer.headers.get('www-authenticate')).toBe(status === 401 ? 'Bearer' : null);
    }
    expect(await changes()).toBe(before);
  });

  test('a credential pasted into the wrong place is neither repeated nor logged', async () => {
    const { credential } = server;
    const answers = await Promise.all([
      server.rest('GET', `${KEYS}/${credential}`),
      server.rest('GET', `${KEYS}?page=${credential}`),
      server.rest('POST', KEYS, `{"${credential}":1}`),
      server.rest('POST', KEYS, credential),
      server.rest('POST', '/api/v1/sign', { claims: {}, key_set: credential }),
      server.rest('POST', KEYS, { algorithm: 'ES256' }, { headers: { 'x-request-id': credential } }),
    ]);
    answers.push(await server.rest('GET', '/api/v1/admin/audit-events'));
    await server.rest('GET', KEYS, undefined, { headers: { 'x-request-id': 'last' }, credential: null });
    await expect.poll(() => server.logs.at(-1).request_id).toBe('last');
    expect(JSON.stringify([answers, server.logs])).not.toContain(credential);
  });
});

test.each([
  ['a byte-order mark', Buffer.from('\ufeff{"claims":{"sub":"é"}}\r\n')],
  ['UTF-16', Buffer.from('\ufeff{"claims":{"sub":"é"}}\r\n', 'utf16le')],
  ['lowerCamelCase', Buffer.from('{"keySet":"default","claimsJson":"{\\"sub\\":\\"é\\"}","ttl":60}')],
])('a body with %s is read', async (_, body) => {
  const { token } = await server.ok('POST', '/api/v1/sign', body);
  expect((await server.verify(token)).payload.sub).toBe('é');
});
