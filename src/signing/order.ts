import { enforceTyp } from '../core/callers/policy.js';
import { failedPrecondition, invalid, unavailable } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import {
  checkClaimsSize,
  parseClaims,
  preparePayload,
  recordedClaimsOf,
  type ClaimRules,
  type Payload,
  type RecordedClaims,
} from '../core/jwt/claims.js';
import { USUAL_TYP } from '../core/jwt/typ.js';
import type { Key } from '../core/keys/model.js';
import { MAX_CLAIMS_BYTES } from '../core/limits.js';
import { quote } from '../core/text.js';
import type { SetView } from '../state/set-view.js';

/** What to sign, and with which key. */
export interface Draft {
  readonly key: Key;
  /** The JWT's first segment. */
  readonly header: string;
  readonly payload: Payload;
}

/** A request for one signature. Each way to ask for one is a kind of order; all take the same steps. */
export interface Order {
  readonly keySet: string;
  /** What the caller sent, unchecked, once `draft` has read it. For the log of a refusal alone. */
  readonly asked?: RecordedClaims | undefined;
  /** The key that `draft` chose, likewise. */
  readonly key?: Key | undefined;
  /** Applies the rules. It runs again if the key is revoked, or the rules change, before the JWT is released. */
  draft(view: SetView, rules: ClaimRules): Draft;
}

export function activeKeyOf({ active, set }: SetView): Key {
  if (active) return active;
  const name = quote(set.name);
  throw set.replacementDue
    ? unavailable(`the active key of key set ${name} was revoked, and its replacement is not made yet`)
    : failedPrecondition(`key set ${name} has no active key; create a key and activate it`);
}

/** The fields of Sign that say what to sign. */
interface ClaimSources {
  claims?: JsonObject | undefined;
  claimsJson: string;
  /** Empty for the usual one. */
  typ: string;
}

/** Sign, or an entry of SignBatch: Keyturn makes the header and completes the claims. */
export class ClaimsOrder implements Order {
  asked: RecordedClaims | undefined;
  key: Key | undefined;

  constructor(
    readonly keySet: string,
    private readonly sources: ClaimSources,
    private readonly ttl: number | undefined,
  ) {}

  draft(view: SetView, rules: ClaimRules): Draft {
    const { claims, claimsJson, typ } = this.sources;
    const key = (this.key = activeKeyOf(view));
    const header = view.header(key, typ);
    enforceTyp(rules.policy, typ || USUAL_TYP);
    if (claims && claimsJson) throw invalid('give either claims or claims_json, not both');
    if (!claims && !claimsJson) throw invalid('the claims are missing; give claims or claims_json');
    const given = claims ?? parseClaims('the text of the claims', claimsJson);
    this.asked = recordedClaimsOf(given);
    // Before any rule walks them, unless their text has shown that they are few.
    if (claims || claimsJson.length > MAX_CLAIMS_BYTES) checkClaimsSize(given);
    return { key, header, payload: preparePayload(given, this.ttl, rules) };
  }
}
