import type { Call } from '../admission/call.js';
import { failedPrecondition, unavailable } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import type { Reason } from '../core/ledger/reasons.js';
import { needsNoRow, unrecordedSpan } from '../core/ledger/unrecorded.js';
import type { JwtStatus } from '../store/ledger/thread.js';
import { identifiersOf } from './entries.js';
import { KeyFinder, type Match } from './key-finder.js';
import { readJwt, type UnverifiedJwt } from './read-jwt.js';
import type { LedgerParts } from './writer.js';

/** Only a valid one has claims, so that a caller who forgets to look at `valid` has nothing to act on. */
export type Verdict = { kid?: string; keySet?: string | undefined; recorded: boolean } & (
  { valid: true; claims: JsonObject } | { valid: false; reason: Reason }
);

const NO_ROW: JwtStatus = { recorded: false, revoked: false };

function faultOf(
  match: Match,
  claims: JsonObject,
  { recorded, revoked }: JwtStatus,
  audience: string | undefined,
  now: number,
): Reason | undefined {
  const { exp = Infinity, nbf = 0 } = claims as { exp?: number; nbf?: number };
  if (match.key.state === 'revoked') return 'key_revoked';
  if (!match.signed) return 'bad_signature';
  // Before the ledger, whose row may have been pruned.
  if (exp * 1000 <= now) return 'expired';
  if (match.key.state === 'expired') return 'unknown_key';
  // Before the other claims, so that a forgery raises the alarm whatever else is wrong with it.
  if (!recorded && !needsNoRow(match.set, match.key, claims)) return 'not_recorded';
  if (revoked) return 'revoked';
  if (nbf * 1000 > now) return 'not_yet_valid';
  return audience === undefined || [claims.aud].flat().includes(audience) ? undefined : 'wrong_audience';
}

/** Judges JWTs by the keys and the ledger. Without the ledger's word it fails, and gives no verdict. */
export class Verifier {
  private readonly keys: KeyFinder;

  constructor(private readonly parts: LedgerParts) {
    this.keys = new KeyFinder(parts);
  }

  async verify(token: string, audience: string | undefined, call: Call): Promise<Verdict> {
    const jwt = await call.account.compute(() => readJwt(token));
    const verdict: Verdict = jwt
      ? await this.judge(jwt, audience, call, false)
      : { valid: false, reason: 'malformed', recorded: false };
    this.parts.metrics.verifications.add(verdict.valid ? 'valid' : verdict.reason);
    return verdict;
  }

  private async judge(
    jwt: UnverifiedJwt,
    audience: string | undefined,
    call: Call,
    caughtUp: boolean,
  ): Promise<Verdict> {
    const { mirror } = this.parts;
    const { claims } = jwt;
    if (mirror.problem) throw unavailable(mirror.problem);
    const match = await this.keys.find(jwt, call);
    if (!match) return { valid: false, reason: 'unknown_key', recorded: false };
    const refusal = mirror.views.get(match.set.id)?.refusal;
    if (refusal) throw failedPrecondition(refusal);
    const status = match.signed && match.set.recordingStarts ? await this.statusOf(jwt, match, call) : NO_ROW;
    const reason = faultOf(match, claims, status, audience, mirror.clock.now());
    const known = {
      kid: match.key.kid,
      keySet: match.signed ? match.set.name : undefined,
      recorded: status.recorded,
    };
    if (!reason) return { valid: true, claims, ...known };
    if (reason === 'not_recorded') {
      // Another replica may have just turned recording off.
      if (!caughtUp) return mirror.catchUp().then(() => this.judge(jwt, audience, call, true));
      this.raiseAlarm(jwt, match, call);
    }
    return { valid: false, reason, ...known };
  }

  private statusOf({ claims, signingInput }: UnverifiedJwt, match: Match, call: Call): Promise<JwtStatus> {
    const { set, key } = match;
    return this.parts.store.ledger.statusOf(call, {
      ...identifiersOf(claims, signingInput),
      keySet: set.name,
      kid: key.kid,
      unrecorded: unrecordedSpan(set, key, claims),
    });
  }

  private raiseAlarm({ claims, signingInput }: UnverifiedJwt, { set, key }: Match, call: Call): void {
    this.parts.log.error('jwt.not_recorded', {
      client: call.caller.name,
      key_set: set.name,
      kid: key.kid,
      ...identifiersOf(claims, signingInput),
      iat: claims.iat,
      exp: claims.exp,
      request_id: call.requestId,
      traceparent: call.traceparent,
      message: 'it was signed past Keyturn, or its row was lost in a restore or a fail-over of the database',
    });
  }
}
