import { randomUUID } from 'node:crypto';
import { acceptPayload, parseClaims, preparePayload, type ClaimRules, type Payload } from '../core/claims.js';
import { KeyturnError, conflict, invalid, unavailable } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import type { Log, LogFields } from '../core/log.js';
import { enforceKeySet } from '../core/policy.js';
import type { Key } from '../core/ring.js';
import { quote } from '../core/text.js';
import type { Waiter } from '../hsm/dispatcher.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Keyring } from './keyring.js';
import type { Metrics } from './metrics.js';
import type { Call } from './rpc.js';
import type { SetView } from './set-view.js';

export interface SignOrder {
  keySet: string;
  /** Empty for the usual one. */
  typ: string;
  /** Applies the rules to the claims. It runs again if the key is revoked before the JWT is returned. */
  prepare(rules: ClaimRules, key: Key): Payload;
  /** The claims as they came, once `prepare` has read them. For the log alone. */
  asked?: JsonObject | undefined;
}

export interface Signed {
  keySet: string;
  key: Key;
  header: string;
  payload: Payload;
  signature: string;
}

/** The fields of Sign that say what to sign. */
interface ClaimSources {
  claims?: JsonObject | undefined;
  claimsJson: string;
}

const LOGGED_LENGTH = 256;

export class ClaimsOrder implements SignOrder {
  asked: JsonObject | undefined;

  constructor(
    readonly keySet: string,
    readonly typ: string,
    private readonly sources: ClaimSources,
    private readonly ttl: number | undefined,
  ) {}

  prepare(rules: ClaimRules): Payload {
    const { claims, claimsJson } = this.sources;
    if (claims && claimsJson) throw invalid('give either claims or claims_json, not both');
    if (!claims && !claimsJson) throw invalid('the claims are missing; give claims or claims_json');
    this.asked = claims ?? parseClaims('claims_json', claimsJson);
    return preparePayload(this.asked, this.ttl, rules);
  }
}

export function fromSegment(segment: string, rules: ClaimRules): Payload {
  return acceptPayload(segment, { ...rules, policy: null });
}

/** Claims may take 64 KiB; a log line should not. */
function brief(value: unknown, inList = false): unknown {
  if (typeof value === 'string')
    return value.length > LOGGED_LENGTH ? `${value.slice(0, LOGGED_LENGTH)}…` : value;
  if (Array.isArray(value) && !inList) return value.slice(0, 16).map((item) => brief(item, true));
  return typeof value === 'number' ? value : undefined;
}

/** One shape for every line, which V8 writes fastest. */
function logLine(call: Call, keySet?: string, key?: Key, claims?: JsonObject): LogFields {
  return {
    client: call.caller.name,
    key_set: brief(keySet),
    kid: key?.kid,
    jti: brief(claims?.jti),
    sub: brief(claims?.sub),
    aud: brief(claims?.aud),
    exp: brief(claims?.exp),
    request_id: call.requestId,
    traceparent: call.traceparent,
  };
}

/** From claims to a signature, and the log line for either outcome. Touches no database. */
export class Signer {
  constructor(
    private readonly keyring: Keyring,
    private readonly hsm: Hsm,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {}

  /** Signs, and logs the JWT. It must be returned without another wait. */
  async signOne(order: SignOrder, call: Call): Promise<Signed> {
    const started = performance.now();
    const signed = await this.sign(order, call, { flow: call.caller.id, gone: () => call.gone() }, true);
    this.release(signed, call);
    this.metrics.timeSign(performance.now() - started);
    return signed;
  }

  /** Logs a refusal; a success waits for `release`. `charged` is false for work that is being done over. */
  async sign(order: SignOrder, call: Call, waiter: Waiter, charged: boolean): Promise<Signed> {
    const { keySet } = order;
    const { policy } = call.caller;
    let key: Key | undefined;
    let payload: Payload | undefined;
    try {
      enforceKeySet(policy, keySet);
      if (charged) this.keyring.directory.charge(call.caller);
      for (;;) {
        const view = this.keyring.get(keySet);
        key = this.signingKey(view);
        const header = view.header(key, order.typ);
        const { settings } = view.ring.set;
        payload = order.prepare({ settings, policy, now: this.keyring.clock.now(), newJti: randomUUID }, key);
        const signature = await this.hsm.sign(key, `${header}.${payload.segment}`, waiter);
        const signed = { keySet, key, header, payload, signature };
        if (this.stands(signed)) return signed;
      }
    } catch (cause) {
      // Only the token refuses with this code once the claims have passed, and another replica may well have the key.
      const keyFault = payload && cause instanceof KeyturnError && cause.code === 'failed_precondition';
      const error = keyFault ? unavailable(`key set ${quote(keySet)} cannot sign: ${cause.message}`) : cause;
      this.refuse(error, call, logLine(call, keySet, key, payload?.claims ?? order.asked));
      throw error;
    }
  }

  /** Whether the JWT may still leave. It may not once its key is revoked, or might have been. */
  stands({ keySet, key }: Signed): boolean {
    const view = this.keyring.find(keySet);
    if (!view || this.keyring.problem) return false;
    return view.active === key || view.published.some(({ id }) => id === key.id);
  }

  release({ keySet, key, payload }: Signed, call: Call): void {
    this.log.info('jwt.signed', logLine(call, keySet, key, payload.claims));
    this.metrics.countSignature(keySet);
  }

  /** Notes a refusal, here or before a request got this far. */
  refuse(error: unknown, call: Call, line = logLine(call)): void {
    const { code, message } =
      error instanceof KeyturnError ? error : { code: 'internal' as const, message: undefined };
    this.log.warn('jwt.refused', Object.assign(line, { code, message }));
    this.metrics.countSignError(code);
    if (error instanceof KeyturnError) call.logged = error;
  }

  private signingKey({ active, ring }: SetView): Key {
    const { problem } = this.keyring;
    if (problem) throw unavailable(problem);
    if (active) return active;
    const name = quote(ring.set.name);
    throw ring.set.replacementDue
      ? unavailable(`the active key of key set ${name} was revoked, and its replacement is not made yet`)
      : conflict(`key set ${name} has no active key; create a key and activate it`);
  }
}
