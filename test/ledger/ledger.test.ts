import { hash, randomBytes } from 'node:crypto';
import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { LedgerService } from '../../src/gen/keyturn/v1/ledger_pb.js';
import { Store } from '../../src/store/store.js';
import { ADMIN, WARNING, refusal } from '../lifecycle/support.js';
import { scrape } from '../ops/scrape.js';
import type { FaultModule } from '../support/fault-module.js';
import { grpcClient } from '../support/grpc.js';
import type { TestServer } from '../support/server.js';
import {
  encode,
  forge,
  inSeconds,
  inputOf,
  jtiOf,
  listed,
  newClient,
  recordingSet,
  revoke,
  startRecording,
  twinOf,
  unique,
  verdict,
  verify,
} from './support.js';

describe.each(['SQLite', 'PostgreSQL'])('on %s', (kind) => {
  let server: TestServer;
  let faults: FaultModule;
  let main: Awaited<ReturnType<typeof recordingSet>>;

  beforeAll(async () => {
    ({ server, faults, main } = await startRecording(kind));
  });

  test('a JWT has its row by the time it arrives, and the row holds no other claim', async () => {
    const sub = unique('user');
    const jwt = await main.sign({ sub, aud: ['a', 'b'], email: 'ann@example.com' });
    const { jti, exp } = decodeJwt(jwt);
    expect(await listed(server, { sub })).toEqual([
      {
        ...{ client: 'admin', key_set: main.name, kid: main.key.kid, jti, sub, aud: ['a', 'b'] },
        created_at: expect.any(String),
        expires_at: new Date(exp! * 1000).toISOString().replace('.000', ''),
        sha256: hash('sha256', inputOf(jwt)),
      },
    ]);
    const claims = decodeJwt(jwt);
    expect(await verify(server, jwt, 'b')).toEqual({
      valid: true,
      recorded: true,
      kid: main.key.kid,
      key_set: main.name,
      claims,
    });
  });

  test('a batch records the entries of sets that record, and no refused one', async () => {
    const [sub, plain] = [unique('user'), await recordingSet(server, { record_jwts: false })];
    const entry = (key_set: string, more = {}) => ({ key_set, claims: { sub, ...more } });
    const requests = [entry(plain.name), entry(main.name, { exp: 1 }), ...Array(998).fill(entry(main.name))];
    const { results } = await server.ok('POST', '/api/v1/sign-batch', { requests });
    const jtis = results.slice(2).map(({ token }: any) => jtiOf(token));
    expect((await listed(server, { sub })).map(({ jti }) => jti).sort()).toEqual(jtis.sort());
    expect(await verify(server, results[0].token)).toMatchObject({ valid: true, recorded: false });
  });

  test('SignJws is recorded, also with no kid and no jti', async () => {
    const segments = [{ alg: 'ES256' }, { sub: unique('user'), exp: inSeconds(60) }];
    const input = segments.map(encode).join('.');
    const request = { key_set: main.name, signing_input: input };
    const jwt = `${input}.${(await server.ok('POST', '/api/v1/sign-jws', request)).signature}`;
    expect(await verify(server, jwt)).toMatchObject({ valid: true, recorded: true, kid: main.key.kid });
    expect(await listed(server, { sha256: hash('sha256', input) })).toHaveLength(1);
  });

  test('rows raise no revision, so no replica reads anything again', async () => {
    const store = await Store.open(server.deployment.database);
    const revision = async () => (await store.read((reader) => reader.state())).revision;
    const before = await revision();
    await Promise.all(Array.from({ length: 20 }, () => main.sign()));
    expect(await revision()).toBe(before);
    await store.close();
  });

  test('a JWT signed straight on the token raises the alarm, even under the jti of a real one', async () => {
    const real = await main.sign({ sub: 'ann' });
    const forged = await forge(server, main.key, { ...decodeJwt(real), sub: 'root' });
    await server.verify(forged, main.name);
    const counted = async () => (await scrape(server))['verifications_total{result="not_recorded"}'];
    const before = await counted();
    const answer = {
      valid: false,
      reason: 'not_recorded',
      recorded: false,
      kid: main.key.kid,
      key_set: main.name,
    };
    expect(await verify(server, forged, 'another audience')).toEqual(answer);
    expect(await counted()).toBe(before + 1);
    await expect
      .poll(() => server.events('jwt.not_recorded').at(-1))
      .toMatchObject({ level: 'error', sub: 'root', jti: jtiOf(real), kid: main.key.kid });
    expect(JSON.stringify(server.logs)).not.toContain(forged.split('.')[2]);
    expect(await verdict(server, await forge(server, main.key, {}, {}))).toBe('not_recorded');
  });

  test('the row of a JWT without a kid vouches for no other key', async () => {
    const other = await recordingSet(server);
    const claims = { sub: unique('user'), exp: inSeconds(600) };
    const [forged, honest] = [
      await forge(server, main.key, claims, {}),
      await forge(server, other.key, claims, {}),
    ];
    await server.ok('POST', '/api/v1/sign-jws', { key_set: other.name, signing_input: inputOf(forged) });
    expect([await verdict(server, forged), await verdict(server, honest)]).toEqual(['not_recorded', 'valid']);
  });

  test('a JWT whose jti is empty is found by its hash', async () => {
    const jwt = await main.sign({ jti: '' });
    expect(await listed(server, { jti: '', sha256: hash('sha256', inputOf(jwt)) })).toHaveLength(1);
    expect(await verify(server, jwt)).toMatchObject({ valid: true, recorded: true });
  });

  test("neither a signature's twin nor another spelling escapes a revocation", async () => {
    const jwt = await main.sign();
    expect(await verify(server, twinOf(jwt))).toMatchObject({ valid: true, recorded: true });
    expect(await revoke(server, { jti: jtiOf(jwt) })).toBe(1);
    for (const form of [jwt, twinOf(jwt), `${jwt}\r\n`]) expect(await verdict(server, form)).toBe('revoked');
    const spareBits = jwt.slice(0, -1) + String.fromCharCode(jwt.charCodeAt(jwt.length - 1) + 1);
    for (const form of [spareBits, `${jwt}==`, `${jwt}.`, jwt.replace(/.$/, '\n$&'), jwt.replace('.', '=.')])
      expect(await verdict(server, form)).toBe('malformed');
  });

  test('a revocation counts first, covers what was signed so far and is audited', async () => {
    const [sub, other] = [unique('user'), await recordingSet(server)];
    const [first, second, elsewhere] = [
      await main.sign({ sub }),
      await main.sign({ sub }),
      await other.sign({ sub }),
    ];
    expect(await revoke(server, { sub, dry_run: true })).toBe(3);
    expect(await verdict(server, first)).toBe('valid');

    expect(await revoke(server, { sub, key_set: main.name, reason: 'laptop stolen' })).toBe(2);
    const later = await main.sign({ sub });
    const verdicts = await Promise.all([first, second, elsewhere, later].map((jwt) => verdict(server, jwt)));
    expect(verdicts).toEqual(['revoked', 'revoked', 'valid', 'valid']);
    expect((await listed(server, { sub })).map((row) => 'revoked_at' in row)).toEqual([
      false,
      false,
      true,
      true,
    ]);
    expect(await revoke(server, { sub })).toBe(2);
    expect(await revoke(server, { sub })).toBe(0);

    const { data } = await server.admin(
      'GET',
      `audit-events?filter[action]=jwts.revoked&filter[target]=${sub}`,
    );
    expect(data).toHaveLength(3);
    expect(data[2]).toMatchObject({
      actor: 'admin',
      reason: 'laptop stolen',
      key_set: main.name,
      details: { sub },
    });
  });

  test('a revocation covers a JWT that the token is still signing', async () => {
    const sub = unique('user');
    faults.pause('C_Sign');
    const signing = main.sign({ sub });
    await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
    await revoke(server, { sub }).finally(() => faults.resume('C_Sign'));
    expect(await verdict(server, await signing)).toBe('revoked');
  });

  test("a client's JWTs are found under its new name, and after its deletion", async () => {
    const { name, id, token: credential } = await newClient(server, ['sign']);
    const early = await main.sign({}, { credential });
    await server.admin('PATCH', `clients/${id}`, { name: `${name}-2` });
    expect(await revoke(server, { client: `${name}-2` })).toBe(1);
    const late = await main.sign({}, { credential });
    await server.admin('DELETE', `clients/${id}`);
    expect([await verdict(server, early), await verdict(server, late)]).toEqual(['revoked', 'valid']);
    const { body, headers } = await server.rest('POST', `${ADMIN}/jwts/revoke`, { client: `${name}-2` });
    expect([body, headers.get(WARNING)]).toEqual([
      { revoked: 1 },
      expect.stringContaining('no client is named'),
    ]);
    expect((await listed(server, { client: id })).map(({ client }) => client)).toEqual([`${name}-2`, name]);
  });

  test('one signing input that two clients got has two rows, and falls with either', async () => {
    const claims = { jti: unique('jti'), iat: inSeconds(0), exp: inSeconds(600) };
    const { name, token: credential } = await newClient(server, ['sign']);
    const [ours, theirs] = [await main.sign(claims), await main.sign(claims, { credential })];
    expect(inputOf(ours)).toBe(inputOf(theirs));
    expect(await listed(server, { jti: claims.jti })).toHaveLength(2);
    await revoke(server, { client: name });
    for (const jwt of [ours, theirs, await main.sign(claims)])
      expect(await verdict(server, jwt)).toBe('revoked');
  });

  test.each([
    ['control characters', 'a\x01\nb'],
    ['SQL and JSON', `'"\\u0000 %_ $1 ?`],
    ['the widest characters', '\u{10ffff}'.repeat(200)],
    [
      'the longest text that is kept whole',
      Array.from({ length: 511 }, (_, at) => String.fromCharCode(0x4e00 + at * 37)).join(''),
    ],
    ['15 kB', randomBytes(7500).toString('hex')],
    ['a credential', `kt_${'aB'.repeat(21)}c `],
  ])('a subject, jti and audience that hold %s are recorded and revoked exactly', async (_, text) => {
    const [one, other] = [`${text}1`, `${text}2`];
    const [jwt, near] = [
      await main.sign({ sub: one, jti: one, aud: [one, other] }),
      await main.sign({ sub: other }),
    ];
    const [row] = (await server.admin('GET', 'jwts?per_page=2')).data.slice(1);
    expect(JSON.stringify(row)).not.toContain('kt_aB');
    expect(await listed(server, { sub: row.sub, jti: row.jti })).toEqual([row]);
    expect(await revoke(server, { sub: one })).toBe(1);
    expect([await verdict(server, jwt, one), await verdict(server, near)]).toEqual(['revoked', 'valid']);
  });

  test('of thousands of audiences the row keeps 16, and Verify heeds them all', async () => {
    const aud = Array.from({ length: 5000 }, (_, index) => `a${index}`);
    const jwt = await main.sign({ aud });
    expect((await listed(server, { jti: jtiOf(jwt) }))[0].aud).toEqual(aud.slice(0, 16));
    expect(await verdict(server, jwt, 'a4999')).toBe('valid');
  });

  test('a JWT from before recording is valid for no longer than it could live, whatever its iat', async () => {
    const { set, key, sign } = await recordingSet(server, { record_jwts: false, max_ttl: '1h' });
    const sub = unique('user');
    const old = await sign({ sub, exp: inSeconds(3599), iat: inSeconds(290) });
    await set.patch({ record_jwts: true });
    expect(await verify(server, old)).toMatchObject({ valid: true, recorded: false });
    const until = Date.parse((await set.get(key)).unrecorded_until) / 1000;
    expect(until).toBeLessThan(inSeconds(3700));

    await set.patch({ max_ttl: '30d' });
    for (const claims of [{ exp: Math.ceil(until) + 1, iat: 1 }, { iat: 1 }])
      expect(await verdict(server, await forge(server, key, claims))).toBe('not_recorded');
    const newer = await set.activeKey();
    expect(await verdict(server, await forge(server, newer, { exp: inSeconds(60), iat: 1 }))).toBe(
      'not_recorded',
    );

    expect(await revoke(server, { sub })).toBe(0);
    expect(await verdict(server, old)).toBe('revoked');
  });

  test('a revocation since some time covers a JWT without a row by its iat, or else as late as it may be', async () => {
    const { set, key } = await recordingSet(server, { record_jwts: false, max_ttl: '1h' });
    await set.patch({ record_jwts: true });
    const [sub, began] = [unique('user'), Date.now()];
    const jwts = await Promise.all([
      forge(server, key, { sub, exp: inSeconds(60), iat: began / 1000 + 0.001 }),
      forge(server, key, { sub, exp: inSeconds(60), iat: undefined }),
    ]);
    const verdicts = () => Promise.all(jwts.map((jwt) => verdict(server, jwt)));
    await revoke(server, { sub, since: new Date(began).toISOString() });
    expect((await verdicts())[0]).toBe('revoked');
    await revoke(server, { sub, since: new Date(began - 60_000).toISOString() });
    expect(await verdicts()).toEqual(['revoked', 'revoked']);
  });

  test('a revocation by jti covers a JWT without a row whose issuer has a clock that is ahead', async () => {
    const { set, key } = await recordingSet(server);
    await set.patch({ record_jwts: false });
    const ahead = () => forge(server, key, { jti: unique('jti'), iat: inSeconds(120), exp: inSeconds(600) });
    const jwts = [await ahead(), await ahead()];
    await revoke(server, { jti: jtiOf(jwts[0]) });
    expect(await Promise.all(jwts.map((jwt) => verdict(server, jwt)))).toEqual(['revoked', 'valid']);
  });

  test('a revocation does not cover for good the JWTs that have neither a row nor an iat', async () => {
    const { set, key } = await recordingSet(server, { max_ttl: '1m', default_ttl: '1m' });
    const sub = unique('user');
    await revoke(server, { sub });
    await set.patch({ record_jwts: false });
    const expiring = async (seconds: number) =>
      verdict(server, await forge(server, key, { sub, exp: inSeconds(seconds), iat: undefined }));
    expect([await expiring(30), await expiring(65)]).toEqual(['revoked', 'valid']);
  });

  test('recording can go off and on again: revocations hold, and the gap raises no alarm', async () => {
    const { set, sign } = await recordingSet(server);
    const first = await sign();
    await revoke(server, { jti: jtiOf(first) });
    await set.patch({ record_jwts: false });
    const gap = await sign();
    expect(await verdict(server, first)).toBe('revoked');
    const counting = await server.rest('POST', `${ADMIN}/jwts/revoke`, {
      sub: 'x',
      key_set: set.name,
      dry_run: true,
    });
    expect(counting.headers.get(WARNING)).toContain('record_jwts is off');
    await set.patch({ record_jwts: true });
    expect(await verdict(server, first)).toBe('revoked');
    expect(await verify(server, gap)).toMatchObject({ valid: true, recorded: false });
    expect(await verify(server, await sign())).toMatchObject({ valid: true, recorded: true });
  });

  test('a JWT that is being signed when recording begins gets its row', async () => {
    const { set, sign } = await recordingSet(server, { record_jwts: false });
    await sign();
    faults.pause('C_Sign');
    const signing = sign();
    await expect.poll(() => faults.stopped('C_Sign')).toBe(1);
    await set.patch({ record_jwts: true }).finally(() => faults.resume('C_Sign'));
    expect(await verify(server, await signing)).toMatchObject({ valid: true, recorded: true });
  });

  test('a row outlives its JWT by record_retention, and no other row goes', async () => {
    const { set, sign, name } = await recordingSet(server);
    const requests = Array(450).fill({ key_set: name, claims: {}, ttl: '1s' });
    const { results } = await server.ok('POST', '/api/v1/sign-batch', { requests });
    const [brief, lasting, elsewhere] = [
      results[0].token,
      await sign(),
      await main.sign({ exp: inSeconds(3) }),
    ];
    await expect.poll(() => verify(server, brief)).toMatchObject({ reason: 'expired', recorded: true });
    await set.patch({ record_retention: '1s', record_jwts: false });
    await expect.poll(() => listed(server, { key_set: name })).toMatchObject([{ jti: jtiOf(lasting) }]);
    expect(await verify(server, brief)).toMatchObject({ reason: 'expired', recorded: false });
    expect(await listed(server, { jti: jtiOf(elsewhere) })).toHaveLength(1);
  });

  test.each(['grpc', 'http'] as const)('gRPC on the %s listener has all three calls', async (listener) => {
    const { call } = grpcClient(server.addresses[listener], server.credential);
    const { verify, listJwts, revokeJwts } = LedgerService.method;
    const sub = unique('user');
    const token = await main.sign({ sub });
    expect(await call(verify, { token })).toMatchObject({ valid: true, claims: { sub } });
    expect(await call(revokeJwts, { sub })).toMatchObject({ revoked: 1 });
    expect((await call(listJwts, { filter: { sub } })).data).toMatchObject([{ revokedAt: {} }]);
    const connect = { headers: { 'content-type': 'application/json' } };
    expect(await server.ok('POST', '/keyturn.v1.LedgerService/Verify', { token }, connect)).toMatchObject({
      reason: 'revoked',
    });
  });

  test('a request that could revoke more, or list less, than was meant is refused', async () => {
    const post = (body: object) => server.rest('POST', `${ADMIN}/jwts/revoke`, body);
    for (const body of [{}, { sub: '' }, { key_set: main.name }])
      expect(await post(body)).toMatchObject(refusal('invalid_argument', 'at least one of'));
    for (const key_set of ['', 'missing'])
      expect(await post({ sub: 'a', key_set })).toMatchObject(refusal('not_found', 'no key set'));
    const backwards = { sub: 'a', since: '2030-01-02T00:00:00Z', until: '2030-01-01T00:00:00Z' };
    expect(await post(backwards)).toMatchObject(refusal('invalid_argument', 'since is after until'));
    for (const query of ['cursor=abc', 'page=2', 'per_page=1001', 'filter[sha256]=00', 'filter[kid]=%00'])
      expect((await server.rest('GET', `${ADMIN}/jwts?${query}`)).status, query).toBe(400);
  });
});
