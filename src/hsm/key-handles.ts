import { backoff } from '../core/backoff.js';
import { KeyturnError, messageOf } from '../core/errors.js';
import type { Log } from '../core/log.js';
import type { BoundKey, HsmKey } from './protocol.js';
import type { Link, Supervisor } from './supervisor.js';

/** A key's handle on one link, given only after a signature has verified under the published key. */
export interface KeyHandle {
  link: Link;
  key: BoundKey;
  /** Milliseconds a signature, on average. */
  cost: number;
}

interface Failure {
  error: KeyturnError;
  count: number;
  since: number;
  retryAt: number;
  /** How often the module has been restarted since. */
  refreshes: number;
}

const CHECK_MS = 250;
/** A module may answer for its sessions from memory, so now and then one key signs. A cloud charges for each. */
const PROBE_MS = 5 * 60_000;
const SPARE_HANDLES = 64;

/** Finds keys in the token, and keeps the needed ones found across reconnects. */
export class KeyHandles {
  private readonly bound = new Map<string, KeyHandle>();
  private readonly underWay = new Map<string, Promise<void>>();
  private readonly failures = new Map<string, Failure>();
  private needed: readonly HsmKey[] = [];
  private refreshedAt = 0;
  private probedAt = performance.now();

  constructor(
    private readonly supervisor: Supervisor,
    private readonly log: Log,
  ) {
    const timer = setInterval(() => {
      this.probe();
      void this.checkNeeded();
    }, CHECK_MS).unref();
    supervisor.on('change', () => {
      if (supervisor.state === 'closed') clearInterval(timer);
      for (const failure of this.failures.values()) failure.retryAt = 0;
      void this.checkNeeded();
    });
  }

  get(key: HsmKey): KeyHandle | undefined {
    const handle = this.bound.get(key.id);
    return handle?.link === this.supervisor.link ? handle : undefined;
  }

  drop(handle: KeyHandle, reason: string): void {
    const { id } = handle.key;
    if (this.bound.get(id) !== handle) return;
    this.bound.delete(id);
    this.log.warn('key.sign_failed', { key_id: id, message: reason });
  }

  /** Why the key cannot sign now, if it cannot. */
  problemWith(key: HsmKey): string | undefined {
    if (this.get(key)) return undefined;
    return this.failures.get(key.id)?.error.message ?? 'it has not been checked against the token yet';
  }

  need(keys: readonly HsmKey[]): void {
    this.needed = keys;
    if (this.bound.size + this.failures.size > keys.length + SPARE_HANDLES) {
      const kept = new Set(keys.map(({ id }) => id));
      for (const map of [this.bound, this.failures]) {
        for (const id of map.keys()) if (!kept.has(id)) map.delete(id);
      }
    }
    void this.checkNeeded();
  }

  /** Finds the key afresh and has it sign. */
  async prove(key: HsmKey, options?: { mayRestart: boolean }): Promise<void> {
    const { id, algorithm, publicKey, objectId, objectLabel } = key;
    const args = { id, algorithm, publicKey, objectId, objectLabel };
    const { link, result } = await this.supervisor.manage('bind', args, options);
    const cost = this.bound.get(id)?.cost ?? 1;
    this.bound.set(id, { link, key: { id, algorithm, publicKey, ...result }, cost });
    if (this.failures.delete(id)) this.log.info('key.check_passed', { key_id: id });
  }

  /** As `prove`, but callers share one search, and a recent failure stands for a while. */
  find(key: HsmKey): Promise<void> {
    const failure = this.failures.get(key.id);
    if (failure && performance.now() < failure.retryAt) return Promise.reject(failure.error);
    let search = this.underWay.get(key.id);
    if (!search) {
      search = this.prove(key)
        .catch((error: unknown) => {
          // While the link is down, the fault is not the key's.
          throw this.supervisor.link ? this.noteFailure(key, error) : error;
        })
        .finally(() => this.underWay.delete(key.id));
      this.underWay.set(key.id, search);
    }
    return search;
  }

  /** Resolves when each needed key has been looked for. */
  async checkNeeded(): Promise<void> {
    const { link } = this.supervisor;
    if (!link) return;
    const missing = this.supervisor.breaker.suspectsLast(this.needed.filter((key) => !this.get(key)));
    await Promise.allSettled(missing.map((key) => this.find(key)));
    for (const key of missing) this.refreshFor(key, link);
  }

  private probe(): void {
    if (performance.now() - this.probedAt < PROBE_MS) return;
    this.probedAt = performance.now();
    const key = this.needed.find((each) => this.get(each));
    const handle = key && this.get(key);
    if (handle) this.prove(key).catch((error: unknown) => this.drop(handle, messageOf(error)));
  }

  private noteFailure({ id }: HsmKey, cause: unknown): KeyturnError {
    const now = performance.now();
    const earlier = this.failures.get(id);
    const error = new KeyturnError('failed_precondition', messageOf(cause));
    const count = (earlier?.count ?? 0) + 1;
    // The first failure is retried at once: it may have been a hiccup.
    this.failures.set(id, {
      error,
      count,
      since: earlier?.since ?? now,
      retryAt: now + backoff(count - 1, 100, 1000),
      refreshes: earlier?.refreshes ?? 0,
    });
    if (earlier?.error.message !== error.message) {
      this.log.error('key.check_failed', { key_id: id, message: error.message });
    }
    return error;
  }

  /** Some modules show another process's keys only after they are initialised again. */
  private refreshFor(key: HsmKey, link: Link): void {
    const failure = this.failures.get(key.id);
    if (!failure || link !== this.supervisor.link || link.manager.pending > 0) return;
    const waited = performance.now() - Math.max(failure.since, this.refreshedAt);
    if (waited < backoff(failure.refreshes + 1, 2000, 15 * 60_000)) return;
    for (const each of this.failures.values()) each.refreshes++;
    this.refreshedAt = performance.now();
    this.supervisor.lose(link, `restarting the module to look again for key ${key.id}`, true);
  }
}
