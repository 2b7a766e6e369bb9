import { beforeAll, expect, test } from 'vitest';
import { KeyturnClient } from '../../src/client/index.js';
import { claimsOf } from '../api/clients.js';
import { commandsFor } from '../cli/support.js';
import { inSeconds, inputOf, signJws } from '../issuers/support.js';
import { newClient, startVerifying } from '../ledger/support.js';
import { onCleanup } from '../support/cleanup.js';
import type { TestServer } from '../support/server.js';

// A claim named __proto__ is a claim like any other: it is neither lost nor made into a prototype.

const MEMBER = '"__proto__":{"admin":true}';
const CLAIMS = `{${MEMBER},"in":{${MEMBER}}}`;

let server: TestServer;
beforeAll(async () => {
  server = await startVerifying();
  await server.activeKey();
});

function expectOwn(claims: any) {
  for (const holder of [claims, claims.in]) {
    expect(Object.getOwnPropertyDescriptor(holder, '__proto__')?.value).toEqual({ admin: true });
    expect(holder.admin).toBeUndefined();
  }
}

test('through the Node client', async () => {
  const client = new KeyturnClient({ address: server.addresses.grpc, credential: server.credential });
  onCleanup(() => client.close());
  const signed = await Promise.all([1, 2, 3].map(() => client.sign(JSON.parse(CLAIMS))));
  for (const { token } of signed) {
    expectOwn(claimsOf(token));
    expectOwn((await client.verify(token)).claims);
  }
});

test('through Verify on REST and Connect, and introspection', async () => {
  const input = inputOf({ alg: 'ES256' }, CLAIMS.replace('{', `{"exp":${inSeconds(600)},`));
  const token = `${input}.${(await signJws(server, { signing_input: input })).signature}`;
  const connect = { headers: { 'content-type': 'application/json' } };
  expectOwn((await server.ok('POST', '/api/v1/verify', { token })).claims);
  expectOwn((await server.ok('POST', '/keyturn.v1.LedgerService/Verify', { token }, connect)).claims);
  expectOwn(await server.ok('POST', '/api/v1/introspect', `token=${token}`));
});

test('through the command line', async () => {
  const { ok } = commandsFor(server);
  const input = await ok(['sign', '--claims', CLAIMS, '--sub', 'ann']);
  for (const flags of [[], ['--online']]) expectOwn(JSON.parse(await ok(['verify', ...flags], { input })));
  expect(Object.entries(claimsOf(await ok(['sign', '--claim', '__proto__=a'])))).toContainEqual([
    '__proto__',
    'a',
  ]);
});

test('as a fixed claim and as a limited one', async () => {
  const signAs = async (policy: string, claims_json: string) => {
    const { token: credential } = await newClient(server, ['sign'], JSON.parse(policy));
    return (await server.rest('POST', '/api/v1/sign', { claims_json }, { credential })).body;
  };
  expectOwn(claimsOf((await signAs(`{"fixed_claims":${CLAIMS}}`, '{}')).token));
  expect((await signAs(`{"fixed_claims":${CLAIMS}}`, '{"__proto__":{}}')).message).toContain('is fixed');
  const limited = '{"claim_values":{"__proto__":["a"]}}';
  expect(await signAs(limited, '{"__proto__":"a"}')).toHaveProperty('token');
  expect((await signAs(limited, '{"__proto__":"b"}')).message).toContain('holds "b"');
});
