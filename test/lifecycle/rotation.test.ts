import { setTimeout as sleep } from 'node:timers/promises';
import { createLocalJWKSet, decodeProtectedHeader, jwtVerify } from 'jose';
import { beforeAll, describe, test } from 'vitest';
import { startServer, type TestServer } from '../support/server.js';
import { TestSet, WARNING, refusal, secondsBetween } from './support.js';

const QUICK = {
  jwks_max_age: '1s',
  publish_delay: '2s',
  default_ttl: '2s',
  max_ttl: '2s',
  expiry_margin: '1s',
};

let server: TestServer;
beforeAll(async () => {
  server = await startServer();
});

describe.concurrent('in real time', () => {
  test('a verifier that only polls accepts every JWT for its whole life, across rotations', async ({
    expect,
  }) => {
    const set = await TestSet.create(server, { ...QUICK, rotation_period: '3s' });
    await expect.poll(async () => (await set.keys())[0]?.state).toBe('ACTIVE');

    // Judged afterwards, by when each copy was fetched, so that a slow test process changes nothing.
    const copies: { asked: number; got: number; jwks: any }[] = [];
    const jwts: { got: number; token: string; kid: string; expires_at: string }[] = [];
    const poll = async () =>
      copies.push({ asked: Date.now(), jwks: await server.jwks(set.name), got: Date.now() });
    const inUse = ({ got, expires_at }: (typeof jwts)[number]) =>
      copies.filter((copy) => copy.asked + 1000 > got && copy.got < Date.parse(expires_at));
    while (new Set(jwts.filter((jwt) => inUse(jwt).length > 0).map(({ kid }) => kid)).size < 4) {
      await poll();
      jwts.push({ ...(await set.sign()), got: Date.now() });
      if (jwts.length === 1) await set.patch({ algorithm: 'EdDSA' });
      await sleep(100);
    }

    const checked = new Set();
    for (const jwt of jwts) {
      const { token, kid, expires_at } = jwt;
      for (const jwks of new Set(inUse(jwt).map((copy) => JSON.stringify(copy.jwks)))) {
        await jwtVerify(token, createLocalJWKSet(JSON.parse(jwks)), {
          currentDate: new Date(Date.parse(expires_at) - 1),
        });
        checked.add(kid);
      }
    }
    expect(checked.size).toBe(4);
    expect(Math.max(...copies.map(({ jwks }) => jwks.keys.length))).toBeLessThanOrEqual(4);
    const algorithms = jwts.map(({ token }) => decodeProtectedHeader(token).alg);
    expect([...new Set(algorithms)]).toEqual(['ES256', 'EdDSA']);

    await expect.poll(async () => (await set.keys()).at(-1).state).toBe('PENDING');
    await expect.poll(async () => (await set.keys())[0].state).toBe('EXPIRED');
    const keys = (await set.keys()).slice(0, 4);
    for (const [index, key] of keys.entries()) {
      expect(secondsBetween(key.created_at, key.activated_at)).toBeGreaterThanOrEqual(2);
      if (index > 0)
        expect(secondsBetween(keys[index - 1].activated_at, key.activated_at)).toBeGreaterThanOrEqual(3);
    }
    await set.patch({ rotation_period: null });
  });

  test('Rotate waits for publish_delay, and may change the algorithm', async ({ expect }) => {
    const set = await TestSet.create(server, QUICK);
    const old = await set.activeKey();
    const next = await set.rotate({ algorithm: 'PS256' });
    expect(next).toMatchObject({ state: 'PENDING', public_key: { alg: 'PS256' } });
    expect(secondsBetween(next.created_at, next.activate_at)).toBe(2);
    await expect.poll(() => set.stateOf(next)).toBe('ACTIVE');
    expect(secondsBetween(next.activate_at, (await set.get(next)).activated_at)).toBeGreaterThanOrEqual(0);
    expect((await set.sign()).kid).toBe(next.kid);

    await expect.poll(() => set.kids()).toEqual([next.kid]);
    expect(await set.stateOf(old)).toBe('EXPIRED');
    expect(await set.activate(old, { force: true })).toMatchObject(
      refusal('failed_precondition', 'is expired'),
    );
    expect(await set.revoke(old)).toMatchObject(refusal('failed_precondition', 'is expired'));
  });

  test('each way to another algorithm warns', async ({ expect }) => {
    const set = await TestSet.create(server);
    await set.activeKey();
    const other = await set.post('rotate', { algorithm: 'ES384' });
    const changes = [other, await set.patch({ algorithm: 'ES384' }), await set.activate(other.body)];
    for (const { headers } of changes) expect(headers.get(WARNING)).toContain('from ES256 to ES384');
    const others = [await set.post('rotate'), await set.patch({ max_ttl: '2h' })];
    expect(others.map(({ status, headers }) => [status, headers.get(WARNING)])).toEqual(
      Array(2).fill([200, null]),
    );
  });

  test('so does a revocation whose heir has another', async ({ expect }) => {
    const set = await TestSet.create(server);
    const active = await set.activeKey();
    await set.create({ algorithm: 'EdDSA' });
    expect((await set.revoke(active)).headers.get(WARNING)).toContain('from ES256 to EdDSA');
    expect(await set.revoke(active)).toMatchObject(refusal('failed_precondition', 'is revoked already'));
  });

  test('a key that verifiers have is activated, and rolled back, without a warning', async ({ expect }) => {
    const set = await TestSet.create(server, { jwks_max_age: 1, publish_delay: 1, strict_activation: true });
    const old = await set.activeKey();
    const next = await set.create();
    await expect.poll(async () => (await set.activate(next)).status).toBe(204);
    const jwt = await set.sign();

    const back = await set.activate(old);
    expect([back.status, back.headers.get(WARNING)]).toEqual([204, null]);
    const restored = await set.get(old);
    expect([restored.state, restored.retired_at, restored.published_until]).toEqual([
      'ACTIVE',
      undefined,
      undefined,
    ]);
    expect((await set.sign()).kid).toBe(old.kid);
    expect(await set.stateOf(next)).toBe('RETIRED');
    await server.verify(jwt.token, set.name);
  });

  test('asking twice, or many times at once, schedules one rotation', async ({ expect }) => {
    const set = await TestSet.create(server);
    const active = await set.activeKey();
    const answers = await Promise.all([set.rotate(), set.rotate(), set.rotate()]);
    answers.push(await set.rotate());
    expect(new Set(answers.map(({ id, activate_at }) => id + activate_at)).size).toBe(1);
    expect(secondsBetween(answers[0].created_at, answers[0].activate_at)).toBe(3 * 3600);
    expect(await set.kids()).toEqual([active.kid, answers[0].kid]);
    expect((await set.events()).filter(({ action }) => action === 'key.scheduled')).toHaveLength(1);
  });

  test('Rotate takes the oldest pending key that fits, and an activation calls it off', async ({
    expect,
  }) => {
    const set = await TestSet.create(server);
    await set.activeKey();
    const [first, second] = [await set.create(), await set.create({ algorithm: 'EdDSA' })];
    const scheduled = async () => (await set.keys()).filter((key) => key.activate_at).map(({ id }) => id);
    expect((await set.rotate()).id).toBe(first.id);
    expect((await set.rotate({ algorithm: 'EdDSA' })).id).toBe(second.id);
    expect(await scheduled()).toEqual([second.id]);
    await set.activate(first);
    expect(await scheduled()).toEqual([]);
  });

  test('an early activation warns; with strict_activation it is refused unless forced', async ({
    expect,
  }) => {
    const set = await TestSet.create(server);
    const [first, second, third] = [await set.create(), await set.create(), await set.create()];
    expect((await set.activate(first)).headers.get(WARNING)).toBeNull();
    expect((await set.activate(second)).headers.get(WARNING)).toContain('less than publish_delay');

    await set.patch({ strict_activation: true });
    const before = await set.keys();
    const again = await set.activate(second);
    expect([again.status, again.headers.get(WARNING)]).toEqual([204, null]);
    expect(await set.activate(third)).toMatchObject(refusal('failed_precondition', 'strict_activation'));
    expect(await set.keys()).toEqual(before);
    expect((await set.activate(third, { force: true })).headers.get(WARNING)).toContain(
      'less than publish_delay',
    );
    expect((await set.sign()).kid).toBe(third.kid);
    const back = (await set.activate(first)).body.message;
    expect([back.includes('strict_activation'), back.includes('Rotate')]).toEqual([true, false]);
  });

  test('published_until allows for the longest max_ttl under which the key signed', async ({ expect }) => {
    const set = await TestSet.create(server, { max_ttl: '1h', expiry_margin: '1m' });
    const old = await set.activeKey();
    for (const max_ttl of ['2h', '15m']) await set.patch({ max_ttl });
    await set.activeKey();
    await set.patch({ max_ttl: 1, default_ttl: 1, expiry_margin: 1 });
    const { retired_at, published_until } = await set.get(old);
    expect(secondsBetween(retired_at, published_until)).toBe(2 * 3600 + 60);
  });

  test('lowering jwks_max_age holds rotations until the copies already served have lapsed', async ({
    expect,
  }) => {
    const [fetched, unseen] = [await TestSet.create(server), await TestSet.create(server)];
    for (const set of [fetched, unseen]) await set.activeKey();
    const asked = new Date().toISOString();
    await fetched.kids();

    expect((await fetched.patch(QUICK)).headers.get(WARNING)).toContain('rotations wait');
    expect(secondsBetween(asked, (await fetched.rotate()).activate_at)).toBeGreaterThanOrEqual(300);
    expect((await unseen.patch(QUICK)).headers.get(WARNING)).toBeNull();
    const next = await unseen.rotate();
    expect(secondsBetween(next.created_at, next.activate_at)).toBe(2);
  });

  test('max_published_keys stops Create and Rotate, until there is room', async ({ expect }) => {
    const set = await TestSet.create(server, { max_published_keys: 2 });
    const old = await set.activeKey();
    await set.activeKey();
    for (const action of ['', 'rotate'] as const) {
      expect(await set.post(action)).toMatchObject(refusal('failed_precondition', 'max_published_keys (2)'));
    }
    await set.revoke(old);
    const racing = await Promise.all([set.post(''), set.post(''), set.post('')]);
    expect(racing.map(({ status }) => status).sort()).toEqual([201, 400, 400]);
  });
});
