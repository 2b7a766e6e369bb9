import type { CryptoKey, JSONWebKeySet, JWSHeaderParameters } from 'jose';
import { JWKSNoMatchingKey } from 'jose/errors';
import { createLocalJWKSet } from 'jose/jwks/local';
import { backoff } from '../../core/backoff.js';
import type { Clock } from '../../core/clock.js';
import { KeyturnError, messageOf } from '../../core/errors.js';
import type { Log } from '../../core/log.js';
import { download, type JwksSource } from './download.js';

/** One download of a JWKS. */
export type KeyFinder = (header: JWSHeaderParameters) => Promise<CryptoKey>;

export interface RemoteKeysOptions extends JwksSource {
  /** For messages: whose keys these are, and the flag that has their URL. */
  owner: string;
  flag: string;
  /** For how many milliseconds keys serve while no newer ones can be had. */
  keptInOutage: number;
}

/** From this age on, keys are renewed while calls go on with them. */
const RENEW_MS = 5 * 60_000;
/** From this age on, calls wait for the renewal. */
export const KEPT_MS = 10 * 60_000;
/** Any stranger can name an unknown kid. */
const COOLDOWN_MS = 30_000;

function parse(text: string): KeyFinder {
  try {
    return createLocalJWKSet(JSON.parse(text) as JSONWebKeySet);
  } catch {
    throw new Error('it is not a JWKS');
  }
}

/** Another issuer's JWKS. However many calls want it, and whatever it answers, it is asked for seldom. */
export class RemoteKeys {
  private finder: KeyFinder | undefined;
  // By the monotonic clock.
  private fetchedAt = -Infinity;
  private nextTryAt = -Infinity;
  private fetching: Promise<void> | undefined;
  private outage: { failures: number; message: string } | undefined;

  constructor(
    private readonly options: RemoteKeysOptions,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** The keys, if they can be used without a wait. */
  current(): KeyFinder | undefined {
    if (!this.finder) return undefined;
    const age = this.clock.monotonic() - this.fetchedAt;
    if (age >= RENEW_MS) void this.renew();
    // An old failure does not show that the issuer is still away.
    const isAway = this.outage && this.clock.monotonic() < this.nextTryAt + RENEW_MS;
    return age < (isAway ? this.options.keptInOutage : KEPT_MS) ? this.finder : undefined;
  }

  /** The key that a JWT's header names, and the download that has it. */
  async find(header: JWSHeaderParameters): Promise<{ key: CryptoKey; finder: KeyFinder }> {
    if (!this.current()) await this.renew();
    let finder = this.current();
    if (!finder) throw this.unavailable();
    try {
      return { key: await finder(header), finder };
    } catch (error) {
      if (!(error instanceof JWKSNoMatchingKey)) throw error;
      await this.renew();
      // The key may be a new one, for all that can be known.
      if (this.outage) throw this.unavailable();
      finder = this.finder ?? finder;
      return { key: await finder(header), finder };
    }
  }

  private unavailable(): KeyturnError {
    const wait = Math.ceil((this.nextTryAt - this.clock.monotonic()) / 1000);
    const { owner, flag } = this.options;
    const message = `cannot fetch the ${owner}'s JWKS (${this.outage?.message ?? 'too old'}); check ${flag}`;
    return new KeyturnError('unavailable', message, Math.max(wait, 1));
  }

  /** Joins the download under way, or starts one unless the last is too recent. Never rejects. */
  private renew(): Promise<void> | undefined {
    if (this.clock.monotonic() < this.nextTryAt) return undefined;
    return (this.fetching ??= this.fetch().finally(() => (this.fetching = undefined)));
  }

  private async fetch(): Promise<void> {
    const { clock, options } = this;
    try {
      this.finder = parse(await download(options));
      this.fetchedAt = clock.monotonic();
      this.nextTryAt = this.fetchedAt + COOLDOWN_MS;
      this.outage = undefined;
    } catch (error) {
      this.outage = { failures: (this.outage?.failures ?? 0) + 1, message: messageOf(error) };
      this.nextTryAt = clock.monotonic() + backoff(this.outage.failures, 1000, COOLDOWN_MS);
      const message = messageOf((error as Error).cause ?? error);
      this.log.warn('jwks.fetch_failed', { flag: options.flag, cause: this.outage.message, message });
    }
  }
}
