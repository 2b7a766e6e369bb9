import type { Jwk, KeyturnClient, KeyturnError, Signer } from '../client/index.js';

/** A request to the provider waits no longer for news of the keys. */
const TIMEOUT_MS = 2000;
/** After such a wait in vain, so that an outage does not slow every request that signs nothing. */
const PAUSE_MS = 2000;

/** The latest answer to one question. While Keyturn is away, the last one stands. */
class Latest<Value> {
  #asking: Promise<void> | undefined;
  #answeredAt = performance.now();
  #quietUntil = 0;

  constructor(
    public value: Value,
    private readonly ask: () => Promise<Value>,
  ) {}

  /** Asks again, unless the answer is younger than `maxAge` milliseconds. Callers of one moment share a call. */
  async refresh(maxAge = 0): Promise<void> {
    const now = performance.now();
    if (now < this.#quietUntil || now < this.#answeredAt + maxAge) return;
    await (this.#asking ??= this.#update());
  }

  async #update(): Promise<void> {
    try {
      this.value = await this.ask();
      this.#answeredAt = performance.now();
    } catch (error) {
      // The request that needs a signature will report the cause.
      const { code } = error as KeyturnError;
      if (code === 'unavailable' || code === 'deadline_exceeded')
        this.#quietUntil = performance.now() + PAUSE_MS;
    }
    this.#asking = undefined;
  }
}

/** Apart, since a set whose last key was revoked has no signer, and its JWKS must still show that. */
export interface Following {
  signer: Latest<Signer>;
  jwks: Latest<{ keys: Jwk[] }>;
}

function noneIfDeleted(error: unknown): { keys: Jwk[] } {
  if ((error as KeyturnError).code === 'not_found') return { keys: [] };
  throw error;
}

/** Rejects if the set cannot sign now. */
export async function follow(client: KeyturnClient, keySet: string | undefined): Promise<Following> {
  const [signer, jwks] = await Promise.all([client.getSigner({ keySet }), client.getJwks({ keySet })]);
  const options = { keySet, timeoutMs: TIMEOUT_MS };
  return {
    signer: new Latest(signer, () => client.getSigner(options)),
    jwks: new Latest(jwks, () => client.getJwks(options).catch(noneIfDeleted)),
  };
}
