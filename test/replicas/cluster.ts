import { setTimeout as sleep } from 'node:timers/promises';
import { expect, vi } from 'vitest';
import { FaultModule } from '../support/fault-module.js';
import { Postgres } from '../support/postgres.js';
import { TestServer, deploy, type StartOptions } from '../support/server.js';
import { Proxy } from './proxy.js';

export interface Replica {
  server: TestServer;
  /** This replica's way to the token. */
  hsm: FaultModule;
}

/** Three replicas on one token and one database, started at the same moment. The third has `last`, and `network`. */
export async function startCluster(maxStaleness: number, last: StartOptions = {}) {
  const postgres = await Postgres.create();
  const deployment = await deploy({ database: postgres.url() });
  const network = await Proxy.to(postgres.port);
  const start = async (port: number, options: StartOptions = {}): Promise<Replica> => {
    const hsm = new FaultModule(deployment.token);
    const database = postgres.url('postgres', port);
    const args = ['--max-staleness', `${maxStaleness / 1000}s`, '--hsm-sessions', '2'];
    const server = new TestServer({ ...deployment, token: hsm, database }, { ...options, args });
    return { server: await server.listening, hsm };
  };
  const replicas = await Promise.all([start(postgres.port), start(postgres.port), start(network.port, last)]);
  await replicas[0].server.admin('PATCH', 'clients/admin', { scopes: ['read', 'sign', 'admin'] });
  for (const replica of replicas) {
    await catchUp(replica);
    await vi.waitUntil(() => isReady(replica), { timeout: 60_000 });
  }
  return { postgres, network, replicas };
}

export async function isReady({ server }: Replica) {
  return (await server.rest('GET', '/readyz')).status === 200;
}

/** Makes the replica confirm its view. Returns a time from before it did. */
export async function catchUp({ server }: Replica) {
  const asked = Date.now();
  await server.admin('GET', 'key-sets/default');
  return asked;
}

export function trySign({ server }: Replica, keySet = 'default') {
  return server.rest('POST', '/api/v1/sign', { claims: { sub: 'user-1' }, key_set: keySet });
}

export async function expectSigningWith(kid: string, replicas: Replica[], keySet?: string) {
  for (const replica of replicas) {
    await expect.poll(async () => (await trySign(replica, keySet)).body).toMatchObject({ kid });
  }
}

/** Repeats a call for as long as it answers 503, as a client would. */
export async function whenAvailable<T>(call: () => Promise<T>): Promise<T> {
  for (;;) {
    try {
      return await call();
    } catch (error) {
      if (!String(error).includes('answered 503')) throw error;
      await sleep(100);
    }
  }
}
