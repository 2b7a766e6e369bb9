import { createPublicKey, type KeyObject } from 'node:crypto';
import { ExternalSigningKey } from 'oidc-provider';
import type { Jwk } from '../client/index.js';

/** A place in the provider's key store, which is fixed at its start. Each look shows the key that is there now. */
export class KeySlot extends ExternalSigningKey {
  readonly #current: () => Jwk;
  readonly #verifies: (kid: string) => boolean;
  readonly #sign: (data: Uint8Array) => Promise<Uint8Array>;

  constructor(
    current: () => Jwk,
    verifies: (kid: string) => boolean,
    sign: (data: Uint8Array) => Promise<Uint8Array>,
  ) {
    super();
    this.#current = current;
    this.#verifies = verifies;
    this.#sign = sign;
  }

  override get kid(): string {
    return this.#current().kid;
  }

  override get alg(): string {
    return this.#current().alg;
  }

  override get kty(): string {
    return this.#current().kty;
  }

  override get crv(): string | undefined {
    return this.#current().crv;
  }

  /** The provider takes a failure here for a signature that does not match. */
  override keyObject(): KeyObject {
    if (!this.#verifies(this.kid)) throw new Error('the key is not published');
    return createPublicKey({ key: { ...this.#current() }, format: 'jwk' });
  }

  override sign(data: Uint8Array): Promise<Uint8Array> {
    return this.#sign(data);
  }
}
