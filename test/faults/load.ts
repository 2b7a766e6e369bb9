import { setTimeout as sleep } from 'node:timers/promises';
import { credentials, loadPackageDefinition } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { protoPath } from 'grpc-health-check';
import { createLocalJWKSet, jwtVerify } from 'jose';
import { expect, onTestFinished, vi } from 'vitest';
import type { TestServer } from '../support/server.js';

const SIGNERS = 6;

/** Callers who sign without pause, and a verifier that fetches the JWKS without pause. */
export class Load {
  signed = 0;
  fetched = 0;
  /** Signatures refused as unavailable, which a fault may cause. */
  refused = 0;
  /** What no fault may cause. */
  private readonly wrongs: unknown[] = [];
  private running = true;
  private loops: Promise<void>[] = [];

  static async start(server: TestServer): Promise<Load> {
    const load = new Load();
    const jwks = await server.jwks();
    const keys = createLocalJWKSet(jwks);
    let serial = 0;
    const sign = async () => {
      const sub = `user-${serial++}`;
      const { status, text, body } = await server.rest('POST', '/api/v1/sign', { claims: { sub } });
      if (status === 200) {
        await jwtVerify(body.token, keys, { subject: sub });
        load.signed++;
      } else if (body?.code === 'unavailable') {
        load.refused++;
        await sleep(20);
      } else throw new Error(`Sign answered ${status}: ${text}`);
    };
    const fetchKeys = async () => {
      expect(await server.jwks()).toEqual(jwks);
      load.fetched++;
      await sleep(10);
    };
    load.loops = [fetchKeys, ...Array(SIGNERS).fill(sign)].map((step) => load.repeat(step));
    onTestFinished(() => void (load.running = false));
    await load.signsAgain();
    return load;
  }

  /** Resolves when JWTs have been signed that were asked for after this call. */
  async signsAgain(): Promise<void> {
    const { signed, fetched } = this;
    await expect
      .poll(() => this.wrongs.length > 0 || (this.signed > signed + 2 * SIGNERS && this.fetched > fetched))
      .toBe(true);
    expect(this.wrongs).toEqual([]);
  }

  /** Fails if a JWKS fetch failed or a JWT was invalid. */
  async finish(): Promise<void> {
    this.running = false;
    await Promise.all(this.loops);
    expect(this.wrongs).toEqual([]);
  }

  private async repeat(step: () => Promise<void>): Promise<void> {
    try {
      while (this.running) await step();
    } catch (error) {
      this.wrongs.push(error);
    }
  }
}

const { Health } = (loadPackageDefinition(loadSync(protoPath, { enums: String })) as any).grpc.health.v1;

/** What /healthz, /readyz and gRPC health say. */
export async function health(server: TestServer) {
  const client = new Health(server.addresses.grpc, credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
  });
  const grpc = await new Promise((resolve) => {
    client.check({}, (error: Error | null, answer: any) => resolve(error ?? answer.status));
  });
  client.close();
  const status = async (path: string) => (await server.rest('GET', path)).status;
  return { alive: await status('/healthz'), ready: await status('/readyz'), grpc };
}

export const UNREADY = { alive: 200, ready: 503, grpc: 'NOT_SERVING' };

export async function untilReady(server: TestServer): Promise<void> {
  const ready = { alive: 200, ready: 200, grpc: 'SERVING' };
  await vi.waitFor(async () => expect(await health(server)).toEqual(ready), { timeout: 30_000 });
}

/** Sign's status and body, whatever they are. */
export async function trySign(server: TestServer, keySet = 'default') {
  const { status, body } = await server.rest('POST', '/api/v1/sign', { claims: {}, key_set: keySet });
  return { status, ...body };
}
