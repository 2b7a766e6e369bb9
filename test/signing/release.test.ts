import { randomUUID } from 'node:crypto';
import { afterEach, beforeAll, expect, test } from 'vitest';
import { SigningKeyService } from '../../src/gen/keyturn/v1/signing_key_pb.js';
import { PROTOCOLS, claimsOf, clientOf, newCredential } from '../api/clients.js';
import { fillThread, startSlowServer } from '../api/slow-server.js';
import { TestSet } from '../lifecycle/support.js';

const { sign, signBatch } = SigningKeyService.method;
const CLAIMS = { sub: 'user-1', aud: 'api' };

let { server, faults } = {} as Awaited<ReturnType<typeof startSlowServer>>;
let calls: ReturnType<typeof clientOf>[];
beforeAll(async () => {
  ({ server, faults } = await startSlowServer());
  calls = PROTOCOLS.map((protocol) => clientOf(server, protocol));
});
afterEach(() => faults.heal());

const depth = async () => (await server.admin('GET', 'status')).hsm.queue_depth;

/** Makes the change while a Sign and a batch of each protocol wait for the token. Returns each JWT's claims, or a code. */
async function changedMeanwhile(
  change: (client: string, set: TestSet) => Promise<unknown>,
  request: object = {},
) {
  const [name, set] = [`client-${randomUUID()}`, await TestSet.create(server)];
  await set.activeKey();
  await set.sign();
  const credential = await newCredential(server, name);
  const one = { claims: CLAIMS, key_set: set.name, ...request };
  faults.pause('C_Sign');
  const blockers = await fillThread(server, () => set.sign(), depth);
  const waiting = await depth();
  const open = calls.flatMap((call) => [
    call(sign, one, credential),
    call(signBatch, { requests: [one, one] }, credential),
  ]);
  await expect.poll(depth).toBeGreaterThanOrEqual(waiting + 3 * calls.length);
  await change(`clients/${name}`, set);
  faults.resume('C_Sign');
  await Promise.allSettled(blockers);
  const results = (await Promise.all(open)).flatMap(({ code, body }) =>
    code === 'ok' ? (body.results ?? body) : { error: { code } },
  );
  return results.map(({ token, error }) => error?.code ?? claimsOf(token));
}

const patch = (fields: object) => (client: string) => server.admin('PATCH', client, fields);

test.each<[string, Parameters<typeof changedMeanwhile>[0], string]>([
  ['is deleted', (client) => server.admin('DELETE', client), 'unauthenticated'],
  [
    'gets a new credential',
    (client) => server.admin('POST', `${client}/replace-credential`),
    'unauthenticated',
  ],
  ['loses its scope', patch({ scopes: ['read'] }), 'permission_denied'],
  ['loses the key set', patch({ policy: { key_sets: ['other'] } }), 'permission_denied'],
  ['loses the audience', patch({ policy: { audiences: ['other'] } }), 'permission_denied'],
  ['loses the subject', patch({ policy: { subjects: ['other'] } }), 'permission_denied'],
  ['gets a shorter max_ttl', patch({ policy: { max_ttl: '1m' } }), 'permission_denied'],
  ['has a claim fixed otherwise', patch({ policy: { fixed_claims: { sub: 'other' } } }), 'permission_denied'],
  [
    "meets a set's shorter max_ttl",
    (_, set) => set.patch({ max_ttl: '1m', default_ttl: '1m' }),
    'invalid_argument',
  ],
  [
    'expires',
    async (client) => {
      const expiry = Date.now() + 2000;
      await server.admin('PATCH', client, { expires_at: new Date(expiry).toISOString() });
      await expect.poll(() => Date.now()).toBeGreaterThan(expiry);
    },
    'unauthenticated',
  ],
])('no JWT leaves for a client that %s while its calls are open', async (_, change, code) => {
  expect(new Set(await changedMeanwhile(change, { ttl: '600s' }))).toEqual(new Set([code]));
});

test('open calls get JWTs that meet the new rules, where some can', async () => {
  const all = await changedMeanwhile(async (client, set) => {
    await server.admin('PATCH', client, { policy: { max_ttl: '1m', fixed_claims: { tenant: 7 } } });
    await set.patch({ issuer: 'new' });
  });
  expect(all.map(({ tenant, iss, exp, iat }) => [tenant, iss, exp - iat])).toEqual(
    all.map(() => [7, 'new', 60]),
  );
});

test('a change that forbids nothing costs no JWT, and no second charge against the rate limit', async () => {
  const all = await changedMeanwhile(patch({ policy: { audiences: ['api'], rate_limit: 0.001 } }));
  expect(all).toEqual(Array(3 * PROTOCOLS.length).fill(expect.objectContaining(CLAIMS)));
});

test('ten full batches of a deleted client get nothing from the successor of a revoked key', async () => {
  const set = await TestSet.create(server);
  const key = await set.activeKey();
  await set.create();
  await set.sign();
  const credential = await newCredential(server, 'stolen');
  faults.pause('C_Sign');
  const batch = { key_set: set.name, requests: Array(1000).fill({ claims: CLAIMS }) };
  const open = Array.from({ length: 10 }, () => calls[1]!(signBatch, batch, credential));
  await expect.poll(depth).toBeGreaterThan(300);
  await server.admin('DELETE', 'clients/stolen');
  await set.revoke(key);
  faults.resume('C_Sign');
  expect((await Promise.all(open)).map(({ code }) => code)).toEqual(Array(10).fill('unauthenticated'));
  await set.sign();
  expect(server.events('jwt.signed').filter(({ client }) => client === 'stolen')).toEqual([]);
});
