import { failedPrecondition, invalid } from '../core/errors.js';
import type { ClaimRules, RecordedClaims } from '../core/jwt/claims.js';
import { checkJws, type JwsSources } from '../core/jwt/jws.js';
import { signsInOverlap } from '../core/keys/publication.js';
import type { Key } from '../core/keys/model.js';
import { quote } from '../core/text.js';
import type { SetView } from '../state/set-view.js';
import { activeKeyOf, type Draft, type Order } from './order.js';

const FETCH_AGAIN = 'fetch the signer again with GetSigner, and build the header anew';

function keyNamed(kid: string | undefined, view: SetView, now: number): Key {
  if (kid === undefined || kid === view.active?.kid) return activeKeyOf(view);
  const { name, settings } = view.set;
  const key = view.published.find((each) => each.kid === kid);
  if (key && signsInOverlap(key, settings, now)) return key;
  throw failedPrecondition(`kid ${quote(kid)} does not sign for key set ${quote(name)} now; ${FETCH_AGAIN}`);
}

/** SignJws: the caller's own header and payload, signed as they are. */
export class JwsOrder implements Order {
  asked: RecordedClaims | undefined;

  constructor(
    readonly keySet: string,
    private readonly sources: JwsSources,
  ) {}

  draft(view: SetView, rules: ClaimRules): Draft {
    const { alg, kid, header, payload } = checkJws(this.sources, this.keySet, rules, this);
    const key = keyNamed(kid, view, rules.now);
    if (alg !== key.algorithm)
      throw invalid(`the header's alg is ${quote(alg)}, and the key's is ${key.algorithm}; ${FETCH_AGAIN}`);
    return { key, header, payload };
  }
}
