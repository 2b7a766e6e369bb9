import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import type { SoftHsmToken } from '../../src/hsm/softhsm.js';
import { isRunning } from '../support/cli.js';
import { FaultModule, type Call } from '../support/fault-module.js';
import { TestServer, deploy, startServer } from '../support/server.js';
import { halvesOf, objectsIn } from '../support/token-tools.js';

const SEED = Number(process.env.SEED ?? 7517);

let server: TestServer;
let token: SoftHsmToken;
let faults: FaultModule;

beforeEach(async () => {
  const deployment = await deploy();
  token = deployment.token;
  faults = new FaultModule(token);
  server = await startServer({
    deployment: { ...deployment, token: faults },
    args: ['--hsm-timeout', '60s'],
  });
  await server.admin('PATCH', 'key-sets/default', { algorithm: 'ES256', max_published_keys: 1000 });
  await server.activeKey();
  return () => server.stop('SIGKILL');
});

const post = (path = '') => server.admin('POST', `signing-keys/${path}`);
const listKeys = async (): Promise<any[]> =>
  (await server.admin('GET', 'signing-keys?per_page=1000&order[created_at]=asc')).data;
const states = async () => (await listKeys()).map(({ state }) => state);

/** Kills the service and its host process at the same moment, as a power cut would. */
async function kill() {
  const { host_pid } = server.events('hsm.ready').at(-1);
  process.kill(host_pid, 'SIGSTOP');
  server.process.kill('SIGKILL');
  process.kill(host_pid, 'SIGKILL');
  await server.exited;
  await expect.poll(() => isRunning(host_pid)).toBe(false);
}

async function restart() {
  faults.heal();
  server = await new TestServer(server.deployment, server.options).listening;
  await expect.poll(() => server.events('hsm.ready')).not.toEqual([]);
}

/** Returns what the token held at the kill. */
async function killAt(call: Call, when: 'before' | 'after', action: () => Promise<unknown>) {
  faults.pause(call, when);
  const acting = action().catch(() => undefined);
  await expect.poll(() => faults.stopped(call)).toBeGreaterThan(0);
  await kill();
  await acting;
  const objects = await objectsIn(token);
  await restart();
  return objects;
}

/** One key is active and signs, and the token holds both halves of each key on record, and nothing else of ours. */
async function expectWhole(ours: (object: string) => boolean = () => true) {
  await expect.poll(async () => (await states()).filter((state) => state === 'ACTIVE')).toHaveLength(1);
  await expect
    .poll(async () => {
      const kept = (await listKeys()).filter((key) => !key.destroyed_at).map((key) => key.object_id);
      expect((await objectsIn(token)).filter(ours)).toEqual(halvesOf(kept));
      return true;
    })
    .toBe(true);
  await server.verify((await server.sign()).token);
}

test('a kill inside Create leaves nothing', async () => {
  for (const [call, when, objects] of [
    ['C_GenerateKeyPair', 'before', 2],
    ['C_GenerateKeyPair', 'after', 4],
    ['C_Sign', 'after', 4],
  ] as const) {
    expect(await killAt(call, when, post)).toHaveLength(objects);
    await expectWhole();
    expect(await states()).toEqual(['ACTIVE']);
  }
});

test('a kill inside Activate changes nothing, and one inside Revoke still ends in a replacement', async () => {
  const next = await post();
  await killAt('C_Sign', 'after', () => post(`${next.id}/activate`));
  expect(await states()).toEqual(['ACTIVE', 'PENDING']);
  await post(`${next.id}/activate`);

  expect(await killAt('C_GenerateKeyPair', 'after', () => post(`${next.id}/revoke`))).toHaveLength(6);
  await expectWhole();
  expect(await states()).toEqual(['RETIRED', 'REVOKED', 'ACTIVE']);
});

test('a destruction that a kill cuts short is finished after the restart', async () => {
  await server.admin('PATCH', 'key-sets/default', { destroy_after: 1 });
  for (const [when, objects] of [
    ['before', 4],
    ['after', 3],
  ] as const) {
    const { id } = await post();
    expect(await killAt('C_DestroyObject', when, () => post(`${id}/revoke`))).toHaveLength(objects);
    await expect.poll(() => server.admin('GET', `signing-keys/${id}`)).toHaveProperty('destroyed_at');
    await expectWhole();
  }
});

test('after kills at random moments, every acknowledged change is there with its event', async () => {
  await server.admin('PATCH', 'key-sets/default', { destroy_after: 1 });
  const choices = fc.sample(fc.nat(), { seed: SEED, numRuns: 10_000, unbiased: true }).values();
  const choose = <T>(items: T[]) => items[choices.next().value! % items.length]!;
  const acknowledged: [action: string, id: string][] = [];
  const change = async () => {
    const published = (await listKeys()).filter(({ state }) => state !== 'REVOKED');
    const verb = published.length < 3 ? 'create' : choose(['create', 'activate', 'revoke', 'revoke']);
    if (verb === 'create') return acknowledged.push(['key.created', (await post()).id]);
    const { id } = choose(published);
    await post(`${id}/${verb}`);
    return acknowledged.push([`key.${verb}d`, id]);
  };

  for (let round = 0; round < Number(process.env.KILLS ?? 6); round++) {
    await change();
    const changing = (async () => {
      for (;;) await change();
    })().catch((error) => error);
    await sleep(choices.next().value! % 400);
    await kill();
    expect(String(await changing)).toMatch(/fetch failed|terminated/);
    await restart();

    // SoftHSM writes an object in several steps. One that it had not yet named is no key, and not Keyturn's to remove.
    await expectWhole((object) => object.includes('keyturn-'));
    const keys = await listKeys();
    const { data: events } = await server.admin('GET', 'audit-events?per_page=1000');
    for (const [action, target] of acknowledged) {
      expect(events).toContainEqual(expect.objectContaining({ action, target }));
    }
    for (const { id, state } of keys) {
      const last = events.find(
        (event: any) => event.target === id && !/destroyed|postponed/.test(event.action),
      );
      const expected = { PENDING: 'created', ACTIVE: 'activated', RETIRED: 'retired', REVOKED: 'revoked' };
      expect(last.action).toBe(`key.${expected[state as keyof typeof expected]}`);
    }
    expect(keys).toHaveLength(events.filter(({ action }: any) => action === 'key.created').length);
  }
});
