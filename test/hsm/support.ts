import { randomUUID } from 'node:crypto';
import { compactVerify, importJWK } from 'jose';
import { onTestFinished } from 'vitest';
import type { AlgorithmName } from '../../src/core/keys/algorithms.js';
import type { LogFields } from '../../src/core/log.js';
import type { Waiter } from '../../src/hsm/dispatcher.js';
import { Hsm, objectNameFor } from '../../src/hsm/hsm.js';
import { HSM_DEFAULTS, type HsmOptions } from '../../src/hsm/options.js';
import type { HsmKey } from '../../src/hsm/protocol.js';

export type Device = Pick<HsmOptions, 'uri'> & Partial<HsmOptions>;

/** An Hsm with its log, and the steps that most tests take. */
export class TestHsm extends Hsm {
  readonly events: LogFields[];
  private invalid = false;

  constructor(device: Device, options: Partial<HsmOptions> = {}) {
    const events: LogFields[] = [];
    const note = (event: string, fields?: LogFields) => void events.push({ event, ...fields });
    super(
      { ...HSM_DEFAULTS, sessions: 3, timeout: 30_000, ...device, ...options },
      { info: note, warn: note, error: note },
    );
    this.events = events;
  }

  get hostPid(): number {
    return this.events.findLast(({ event }) => event === 'hsm.ready')?.host_pid as number;
  }

  async newKey(algorithm: AlgorithmName = 'ES256', rsaBits = 2048): Promise<HsmKey> {
    const id = randomUUID();
    return { id, algorithm, ...(await this.generate({ algorithm, rsaBits }, objectNameFor(id))) };
  }

  /** Signs a JWT, has jose verify it, and returns the signature. */
  async signVerified(key: HsmKey, waiter: Partial<Waiter> = {}): Promise<Buffer> {
    const parts = [{ alg: key.algorithm }, { jti: randomUUID() }];
    const input = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
    const signature = await this.sign(key, input, { flow: 'test', gone: () => undefined, ...waiter });
    await compactVerify(`${input}.${signature}`, await importJWK({ ...key.publicKey }, key.algorithm));
    return Buffer.from(signature, 'base64url');
  }

  signMany(key: HsmKey, count: number): Promise<Buffer[]> {
    return Promise.all(Array.from({ length: count }, () => this.signVerified(key)));
  }

  /** For `expect.poll`: 'signed', or the refusal's code. An invalid signature is final. */
  async outcome(key: HsmKey): Promise<string> {
    if (this.invalid) return 'invalid';
    return this.signVerified(key).then(
      () => 'signed',
      ({ code }) => {
        this.invalid ||= String(code).startsWith('ERR_JWS');
        return code;
      },
    );
  }
}

/** Not yet started. It is closed when the test ends. */
export function hsmFor(device: Device, options?: Partial<HsmOptions>): TestHsm {
  const hsm = new TestHsm(device, options);
  onTestFinished(() => hsm.close());
  return hsm;
}

export async function started(device: Device, options?: Partial<HsmOptions>): Promise<TestHsm> {
  const hsm = hsmFor(device, options);
  const fault = await hsm.start();
  if (fault) throw fault;
  return hsm;
}
