import { acceptPayload, headerSegment, type ClaimRules } from '../../core/jwt/claims.js';
import { checkKubernetesAlgorithm } from '../../core/keys/kubernetes.js';
import { activeKeyOf, type Draft, type Order } from '../../signing/order.js';
import type { SetView } from '../../state/set-view.js';

/**
 * The API server asks for the whole of `max_ttl` by this machine's clock, which may be ahead of PostgreSQL's. Up to
 * `expiry_margin` of that is allowed for, as a retired key stays published so much longer.
 */
function apiServerNow({ now, settings }: ClaimRules): number {
  return Math.min(Math.max(now, Date.now()), now + settings.expiryMargin * 1000);
}

/** The API server's claims, signed as they are, under the only header members that it takes. */
export class KubernetesOrder implements Order {
  constructor(
    readonly keySet: string,
    private readonly segment: string,
  ) {}

  draft(view: SetView, rules: ClaimRules): Draft {
    const key = activeKeyOf(view);
    checkKubernetesAlgorithm(this.keySet, key.algorithm);
    const payload = acceptPayload(this.segment, { ...rules, now: apiServerNow(rules) });
    return { key, header: headerSegment(key, 'JWT'), payload };
  }
}
