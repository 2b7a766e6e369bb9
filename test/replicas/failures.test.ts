import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { query, type Postgres } from '../support/postgres.js';
import { catchUp, expectSigningWith, isReady, startCluster, trySign, type Replica } from './cluster.js';
import type { Proxy } from './proxy.js';
import { PollingVerifier } from './verifier.js';

const BOUND = 2000;
const PUBLISH_DELAY = 2000;
const PERIOD = 3000;

let postgres: Postgres;
let network: Proxy;
let replicas: Replica[];
let a: Replica, b: Replica, c: Replica;
beforeAll(async () => {
  ({ postgres, network, replicas } = await startCluster(BOUND));
  [a, b, c] = replicas as [Replica, Replica, Replica];
});

test.each(['refusing', 'silent'] as const)(
  'behind a %s network a replica signs up to the bound, serves the JWKS, and resumes',
  async (how) => {
    const old = await a.server.activeKey();
    await expectSigningWith(old.kid, [c]);
    const confirmedAfter = await catchUp(c);
    network.cut(how);
    const cutAt = Date.now();

    for (;;) {
      const asked = Date.now();
      const { status, body } = await trySign(c);
      if (status === 200) expect(asked).toBeLessThanOrEqual(cutAt + BOUND);
      else {
        expect([status, body.message]).toEqual([503, expect.stringContaining('--max-staleness (2s)')]);
        expect(Date.now()).toBeGreaterThanOrEqual(confirmedAfter + BOUND);
        break;
      }
      await sleep(20);
    }
    expect(await isReady(c)).toBe(false);
    expect((await c.server.rest('GET', '/healthz')).status).toBe(200);
    const next = await a.server.activeKey();
    const jwks = () => c.server.rest('GET', '/.well-known/jwks.json');
    const stale = await jwks();
    expect([stale.body.keys[0].kid, stale.headers.get('cache-control')]).toEqual([old.kid, 'no-cache']);

    network.mend();
    await expectSigningWith(next.kid, [c]);
    await expect.poll(() => isReady(c)).toBe(true);
    await expect.poll(async () => (await jwks()).headers.get('cache-control')).toBe('public, max-age=300');
  },
);

test(
  'rotations under load go on through a kill, a restart of PostgreSQL and a cut',
  { timeout: 300_000 },
  async () => {
    await a.server.admin('POST', 'key-sets', { name: 'other' });
    const doomed = await a.server.activeKey({ key_set: 'other' });
    const heir = await a.server.admin('POST', 'signing-keys', { key_set: 'other', algorithm: 'ES256' });
    const times = { default_ttl: '5s', max_ttl: '5s', expiry_margin: '1s', destroy_after: '1s' };
    const pace = { jwks_max_age: '1s', publish_delay: PUBLISH_DELAY / 1000, rotation_period: PERIOD / 1000 };
    await a.server.admin('POST', 'key-sets', { name: 'turning', algorithm: 'ES256', ...times, ...pace });
    for (const replica of replicas) await catchUp(replica);

    const verifier = new PollingVerifier(replicas, 'turning');
    const kids = new Set<string>();
    let lastAskedOfDoomed = 0;
    const signOn = async (replica: Replica) => {
      const asked = Date.now();
      const signed = (keySet: string) =>
        trySign(replica, keySet).then(
          ({ body }) => body,
          () => ({}),
        );
      const [{ kid, token }, other] = await Promise.all([signed('turning'), signed('other')]);
      if (other.kid === doomed.kid) lastAskedOfDoomed = Math.max(lastAskedOfDoomed, asked);
      if (!token) return;
      kids.add(kid);
      await verifier.verify(kid, token);
    };
    const stop = { load: false, polling: false };
    onTestFinished(() => void Object.assign(stop, { load: true, polling: true }));
    const repeat = async (name: keyof typeof stop, pause: number, work: () => Promise<void>) => {
      while (!stop[name]) await Promise.all([work(), sleep(pause)]);
    };
    const polling = repeat('polling', 150, () => verifier.poll());
    const load = replicas.map((replica) => repeat('load', 20, () => signOn(replica)));
    const rotation = () => expect.poll(() => kids.size, { timeout: 90_000 }).toBeGreaterThan(kids.size);
    const beforeOutage = async () => {
      verifier.trustStaleUntil =
        Math.min(...(await Promise.all(replicas.map(catchUp)))) + BOUND + PUBLISH_DELAY;
    };

    await rotation();
    await b.server.stop('SIGKILL');
    await rotation();
    b.server = await b.server.restart();

    await beforeOutage();
    await postgres.restart();
    await rotation();

    await beforeOutage();
    network.cut('refusing');
    await a.server.admin('POST', `signing-keys/${doomed.id}/revoke`);
    const revokedBy = Date.now();
    await expect.poll(() => isReady(c)).toBe(false);
    await rotation();
    network.mend();
    await expectSigningWith(heir.kid, replicas, 'other');
    await rotation();

    stop.load = true;
    await Promise.all(load);
    stop.polling = true;
    await polling;
    expect(verifier.rejections).toEqual([]);
    expect(lastAskedOfDoomed).toBeGreaterThan(0);
    expect(lastAskedOfDoomed).toBeLessThanOrEqual(revokedBy + BOUND);

    // Each rotation happened once: every key was made, and then activated, in turn and in its time.
    const events = await query(
      postgres.url(),
      `select action, target, created_at::float8 as at from audit_events
     where key_set = 'turning' and action in ('key.created', 'key.activated') order by seq`,
    );
    expect(events.length).toBeGreaterThanOrEqual(10);
    for (let index = 1; index < events.length; index += 2) {
      const [created, activated] = [events[index - 1], events[index]];
      expect([created.action, activated.action, activated.target]).toEqual([
        'key.created',
        'key.activated',
        created.target,
      ]);
      expect(activated.at - created.at).toBeGreaterThanOrEqual(PUBLISH_DELAY + BOUND);
    }
  },
);
