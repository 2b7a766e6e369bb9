import { beforeAll, expect, test } from 'vitest';
import { unique } from '../ledger/support.js';
import { startServer, type TestServer } from '../support/server.js';
import { ADMIN, TestSet, WARNING, refusal } from './support.js';

let server: TestServer;
beforeAll(async () => void (server = await startServer()));

async function warningOf(method: string, path: string, body?: object) {
  const { status, headers } = await server.rest(method, `${ADMIN}/${path}`, body);
  expect(status).toBeLessThan(300);
  return headers.get(WARNING);
}

test.each<[string[], object, RegExp | null]>([
  [
    ['verify'],
    { audiences: ['a'], subjects: ['b'], rate_limit: 1 },
    /audiences, subjects, rate_limit can limit only what this client signs/,
  ],
  [['sign', 'verify'], { types: ['jwt'] }, /types can limit only what this client signs/],
  [['admin'], { key_sets: ['default'] }, /key_sets can limit nothing/],
  [
    ['sign'],
    { key_sets: ['default', 'defualt', 'none-*'] },
    /names "defualt", "none-\*", and no such key set/,
  ],
  [['sign'], { claim_values: { '$.a.b': ['c'] } }, /"\$\.a\.b" only as written/],
  [['verify'], { key_sets: ['default', 'def*'] }, null],
  [['sign'], { audiences: ['a'], claim_values: { 'https://a.example/b': ['c'] } }, null],
])('a client with %j and %j is warned of %s, when it is made or changed', async (scopes, policy, warning) => {
  const [name, expected] = [unique('client'), warning && expect.stringMatching(warning)];
  expect(await warningOf('POST', 'clients', { name, scopes, policy })).toEqual(expected);
  expect(await warningOf('PATCH', `clients/${name}`, { policy: null })).toBeNull();
  expect(await warningOf('PATCH', `clients/${name}`, { policy })).toEqual(expected);
  expect(await warningOf('PATCH', `clients/${name}`, { scopes })).toEqual(expected);
});

test.each([
  ['jwt', 'jws'],
  ['jws', 'jwt'],
])('the name of a deleted %s set cannot come back as a %s set', async (purpose, other) => {
  const { name } = await TestSet.create(server, { purpose });
  await server.admin('POST', 'clients', { name, scopes: ['sign'], policy: { key_sets: [name] } });
  expect(await warningOf('DELETE', `key-sets/${name}`)).toContain(`client "${name}" still names`);
  expect(await server.rest('POST', `${ADMIN}/key-sets`, { name, purpose: other })).toMatchObject(
    refusal('failed_precondition', `had the purpose ${purpose}`),
  );
  expect(await server.admin('POST', 'key-sets', { name, purpose })).toMatchObject({ name, purpose });
});
