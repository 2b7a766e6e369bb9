import { beforeAll, expect, test } from 'vitest';
import { commandsFor } from '../cli/support.js';
import { newClient } from '../ledger/support.js';
import { TestSet } from '../lifecycle/support.js';
import { FaultModule } from '../support/fault-module.js';
import { deploy, startServer, type TestServer } from '../support/server.js';
import { inSeconds, inputOf, refusal, signJws } from './support.js';

let server: TestServer;
let faults: FaultModule;
beforeAll(async () => {
  const deployment = await deploy();
  faults = new FaultModule(deployment.token);
  server = await startServer({ deployment: { ...deployment, token: faults } });
  await server.activeKey();
});

const sign = async (credential: string, typ?: string) =>
  (await server.rest('POST', '/api/v1/sign', { claims: {}, typ }, { credential })).body;

test.each<[string[], (string | undefined)[], (string | undefined)[]]>([
  [
    ['at+jwt'],
    ['at+jwt', 'AT+JWT', 'application/at+jwt', 'Application/At+Jwt'],
    [undefined, 'JWT', 'logout+jwt', 'text/at+jwt', 'at+jwt ', 'at+jwt;a=b'],
  ],
  [
    ['application/JWT', 'text/a;b=C'],
    ['jwt', 'TEXT/A;B=C'],
    ['at+jwt', 'a;b=C', 'text/a;b=c'],
  ],
  [['vnd.shop.*'], ['vnd.shop.order+jwt', 'application/VND.SHOP.x'], ['vnd.bank.x', 'text/vnd.shop.x']],
])('types %j hold in Sign, SignBatch and SignJws', async (types, allowed, refused) => {
  const { token: credential } = await newClient(server, ['sign'], { types });
  for (const typ of [...allowed, ...refused]) {
    const batch = await server.ok(
      'POST',
      '/api/v1/sign-batch',
      { requests: [{ claims: {}, typ }] },
      { credential },
    );
    const signing_input = inputOf({ alg: 'ES256', typ }, { exp: inSeconds(60) });
    const answers = [
      await sign(credential, typ),
      batch.results[0].error ?? {},
      await signJws(server, { signing_input }, credential),
    ];
    expect(
      answers.map(({ code }) => code),
      typ,
    ).toEqual(Array(3).fill(allowed.includes(typ) ? undefined : 'permission_denied'));
  }
});

test("Sign's own typ is JWT, while a header without one fits no limit", async () => {
  const { token: credential } = await newClient(server, ['sign'], { types: ['jwt'] });
  const withHeader = (header: string) =>
    signJws(server, { signing_input: inputOf(header, { exp: inSeconds(60) }) }, credential);
  expect(await sign(credential)).toHaveProperty('token');
  expect(await withHeader('{"alg":"ES256"}')).toEqual(refusal('permission_denied', 'no "typ"'));
  expect(await withHeader('{"alg":"ES256","typ":"JWT","Typ":"logout+jwt"}')).toEqual(
    refusal('invalid_argument', 'could be read as'),
  );
  expect(await withHeader(String.raw`{"alg":"ES256","typ":"application\/jwt"}`)).toEqual(
    refusal('invalid_argument', 'needless escape'),
  );
});

test('they hold in a jws set too', async () => {
  const set = await TestSet.create(server, { purpose: 'jws' });
  await set.activeKey();
  const { token } = await newClient(server, ['sign'], { key_sets: [set.name], types: ['secevent+jwt'] });
  const signed = (typ: string) =>
    signJws(server, { key_set: set.name, signing_input: inputOf({ alg: 'ES256', typ }, 'any') }, token);
  expect(await signed('secevent+jwt')).toHaveProperty('signature');
  expect(await signed('JWT')).toEqual(refusal('permission_denied', "this client's types"));
});

test('and for a JWT that is being signed when they are set, here from the command line', async () => {
  const { name, token: credential } = await newClient(server, ['sign']);
  faults.pause('C_Sign');
  const signing = sign(credential, 'logout+jwt');
  await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
  const { policy } = await commandsFor(server)
    .json(['clients', 'update', name, '--types', 'at+jwt,JWT'])
    .finally(() => faults.resume('C_Sign'));
  expect(policy.types).toEqual(['at+jwt', 'JWT']);
  expect(await signing).toEqual(refusal('permission_denied', "this client's types"));
});

test.each(['', 'é', 'a*b', ' at+jwt'])('the entry %j is refused', async (entry) => {
  await expect(newClient(server, ['sign'], { types: [entry] })).rejects.toThrow(/400.*policy\.types/);
});
