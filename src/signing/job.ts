import { hash } from 'node:crypto';
import type { Call } from '../admission/call.js';
import { KeyturnError, unavailable } from '../core/errors.js';
import type { ClaimRules } from '../core/jwt/claims.js';
import type { LogFields } from '../core/log.js';
import { excerpt } from '../core/secrets.js';
import { quote } from '../core/text.js';
import type { Waiter } from '../hsm/dispatcher.js';
import type { Draft, Order } from './order.js';

const LOGGED_LENGTH = 256;
const LOGGED_ENTRIES = 16;

/** Claims may take 64 KiB; a log line should not. */
function brief(value: unknown, inList = false): unknown {
  if (typeof value === 'string') return excerpt(value, LOGGED_LENGTH);
  if (Array.isArray(value) && !inList) return value.slice(0, LOGGED_ENTRIES).map((item) => brief(item, true));
  return typeof value === 'number' ? value : undefined;
}

/** Only where there are no claims to say what was signed. */
function digestOf({ header, payload }: Draft): string | undefined {
  return payload.exp === Infinity
    ? hash('sha256', Buffer.from(`${header}.${payload.segment}`, 'latin1'))
    : undefined;
}

/** One order on its way to a JWT. Each step fills in the next field. */
export class Job implements Waiter {
  rules: ClaimRules | undefined;
  draft: Draft | undefined;
  signature: string | undefined;
  isLogged = false;

  constructor(
    readonly order: Order,
    readonly call: Call,
    readonly flow: string,
  ) {}

  get checked(): Draft {
    if (!this.draft) throw new Error('the order has not been checked');
    return this.draft;
  }

  gone(): KeyturnError | undefined {
    return this.call.gone();
  }

  /** If the token lacks the key, another replica may well have it. */
  explain<Cause>(error: Cause): Cause | KeyturnError {
    const isAtToken = this.draft !== undefined && this.signature === undefined;
    if (!isAtToken || !(error instanceof KeyturnError) || error.code !== 'failed_precondition') return error;
    return unavailable(`key set ${quote(this.order.keySet)} cannot sign: ${error.message}`);
  }

  /** What the log says of the JWT, signed or refused. One shape for every line, which V8 writes fastest. */
  logFields(): LogFields {
    const { call, order, draft } = this;
    const claims = draft?.payload.claims ?? order.asked;
    return {
      client: call.caller.name,
      key_set: brief(order.keySet),
      kid: (draft ?? order).key?.kid,
      jti: brief(claims?.jti),
      sub: brief(claims?.sub),
      aud: brief(claims?.aud),
      exp: brief(claims?.exp),
      sha256: draft && digestOf(draft),
      request_id: call.requestId,
      traceparent: call.traceparent,
    };
  }
}
