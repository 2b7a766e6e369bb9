import { setTimeout as sleep } from 'node:timers/promises';
import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { ADMIN, WARNING } from '../lifecycle/support.js';
import type { FaultModule } from '../support/fault-module.js';
import type { TestServer } from '../support/server.js';
import {
  encode,
  inSeconds,
  inputOf,
  listed,
  newClient,
  recordingSet,
  revoke,
  startRecording,
  unique,
  verdict,
} from './support.js';

// Which JWTs come before a revocation, and which after.

describe.each(['SQLite', 'PostgreSQL'])('on %s', (kind) => {
  let server: TestServer;
  let faults: FaultModule;
  let main: Awaited<ReturnType<typeof recordingSet>>;

  beforeAll(async () => {
    ({ server, faults, main } = await startRecording(kind));
  });

  const signJws = async (key_set: string, signing_input: string) =>
    `${signing_input}.${(await server.ok('POST', '/api/v1/sign-jws', { key_set, signing_input })).signature}`;
  const built = (claims: object) =>
    `${encode({ alg: 'ES256' })}.${encode({ exp: inSeconds(600), ...claims })}`;

  test.each(['sub', 'jti'])(
    'signing a JWT from before recording again does not undo its revocation by %s',
    async (field) => {
      const { set, sign, name } = await recordingSet(server, { record_jwts: false });
      const named = { [field]: unique(field) };
      const [usual, late] = [await sign(named), await sign({ ...named, iat: inSeconds(290) })];
      const undated = await signJws(name, built(named));
      await set.patch({ record_jwts: true });
      await revoke(server, named);
      const again = [await sign(decodeJwt(usual))];
      expect(inputOf(again[0]!)).toBe(inputOf(usual));
      for (const jwt of [usual, late, undated]) again.push(await signJws(name, inputOf(jwt)));
      for (const jwt of [usual, late, undated, ...again]) expect(await verdict(server, jwt)).toBe('revoked');
      expect((await listed(server, named)).map((row) => 'revoked_at' in row)).toEqual([
        true,
        true,
        true,
        true,
      ]);
    },
  );

  test('while its subject can sign in again, through Sign and SignJws', async () => {
    const [{ set, sign, name }, sub] = [await recordingSet(server, { record_jwts: false }), unique('user')];
    await sign({ sub });
    await set.patch({ record_jwts: true });
    await revoke(server, { sub });
    expect(await verdict(server, await sign({ sub }))).toBe('valid');
    // An iat has whole seconds.
    await sleep(1100);
    expect(await verdict(server, await signJws(name, built({ sub, iat: inSeconds(0) })))).toBe('valid');
  });

  test('a revocation by client covers the batches that wait for their share', async () => {
    const { name, token: credential } = await newClient(server, ['sign']);
    const requests = Array(32).fill({ claims: {}, key_set: main.name });
    faults.pause('C_Sign');
    const batches = Array.from({ length: 40 }, () =>
      server.ok('POST', '/api/v1/sign-batch', { requests }, { credential }),
    );
    await expect.poll(async () => (await server.admin('GET', 'status')).hsm.queue_depth).toBeGreaterThan(600);
    // Nothing shows that the last has arrived, as it waits before anything counts it.
    await sleep(500);
    await revoke(server, { client: name }).finally(() => faults.resume('C_Sign'));
    const jwts = (await Promise.all(batches)).flatMap(({ results }) =>
      results.map(({ token }: any) => token),
    );
    const rows = await listed(server, { client: name });
    expect([jwts.length, rows.filter((row) => 'revoked_at' in row).length]).toEqual([1280, 1280]);
    expect(await verdict(server, jwts.at(-1))).toBe('revoked');
    expect(await verdict(server, await main.sign({}, { credential }))).toBe('valid');
  });

  test('each answer of Verify follows the last revocation, with other calls under way', async () => {
    const other = await main.sign();
    let running = true;
    const beside = Array.from({ length: 8 }, async () => {
      while (running) expect(await verdict(server, other)).toBe('valid');
    });
    for (let round = 0; round < 15; round++) {
      const jwt = await main.sign({ sub: 'again' });
      expect(await verdict(server, jwt)).toBe('valid');
      await revoke(server, { sub: 'again' });
      expect(await verdict(server, jwt)).toBe('revoked');
    }
    running = false;
    await Promise.all(beside);
  });

  test("jti, sub and client together withdraw one client's JWT, and not another's with that jti", async () => {
    const [jti, { name, id, token: credential }] = [unique('jti'), await newClient(server, ['sign'])];
    const jwts = [
      await main.sign({ jti, sub: 'ann' }),
      await main.sign({ jti, sub: 'ann', n: 1 }, { credential }),
      await main.sign({ jti, sub: 'bob' }, { credential }),
      await main.sign({ sub: 'bob' }, { credential }),
      await main.sign({ sub: 'cat' }, { credential }),
    ];
    const revoked = async () =>
      (await Promise.all(jwts.map((jwt) => verdict(server, jwt)))).map((each) => Number(each === 'revoked'));
    expect(await revoke(server, { jti, client: name, dry_run: true })).toBe(2);
    expect(await revoke(server, { jti, sub: 'ann', client: name })).toBe(1);
    expect(await revoked()).toEqual([0, 1, 0, 0, 0]);
    expect(await revoke(server, { jti, sub: 'bob' })).toBe(1);
    expect(await revoked()).toEqual([0, 1, 1, 0, 0]);
    expect(await revoke(server, { sub: 'bob', client: id })).toBe(1);
    expect(await revoked()).toEqual([0, 1, 1, 1, 0]);
    const { data } = await server.admin('GET', `audit-events?filter[target]=${jti}`);
    expect(data[1].details).toMatchObject({ jti, sub: 'ann', client: name });
  });

  test('in a set that does not record, the warning says what a revocation did', async () => {
    const [never, once] = [await recordingSet(server, { record_jwts: false }), await recordingSet(server)];
    await once.set.patch({ record_jwts: false });
    const outcome = async ({ name: key_set, sign }: typeof never, field: string) => {
      const claims: Record<string, string> = { sub: unique('user'), jti: unique('jti') };
      const jwt = await sign(claims);
      const { headers } = await server.rest('POST', `${ADMIN}/jwts/revoke`, {
        key_set,
        [field]: claims[field] ?? 'admin',
      });
      return `${await verdict(server, jwt)}: ${headers.get(WARNING)}`;
    };
    expect(await outcome(never, 'jti')).toMatch(/^valid: .*no effect/);
    expect(await outcome(once, 'jti')).toMatch(/^revoked: .*without a row is withdrawn/);
    expect(await outcome(once, 'sub')).toMatch(/^revoked: .*withdrawn unless their iat is later/);
    expect(await outcome(once, 'client')).toMatch(/^valid: .*only the JWTs that it recorded/);
    expect(await outcome(main, 'sub')).toBe('revoked: null');
  });
});
