import { hash } from 'node:crypto';
import { headerSegment } from '../core/jwt/claims.js';
import { USUAL_TYP } from '../core/jwt/typ.js';
import { toJwk } from '../core/keys/jwk.js';
import { checkCertified } from '../core/keys/lifecycle.js';
import { activeKey, publishedKeys, type Key, type KeySet } from '../core/keys/model.js';
import { refusalOfSet } from '../core/keys/settings.js';

export interface Jwks {
  body: Buffer;
  etag: string;
}

/** One state of a set, with what Sign and the JWKS need worked out once. */
export class SetView {
  readonly active: Key | undefined;
  /** The active key first, for verifiers that look no further, and then newest first. */
  readonly published: readonly Key[];
  /** Set if this version does not understand the set. Its JWKS is still served, and its keys can be revoked. */
  readonly refusal: string | undefined;
  private usualHeader: string | undefined;
  private cachedJwks: Jwks | undefined;

  constructor(
    readonly set: KeySet,
    /** The last time at which this process may have served the set's JWKS, or 0. */
    public servedAt: number,
  ) {
    this.refusal = refusalOfSet(set);
    this.active = activeKey(set);
    const others = publishedKeys(set).filter((key) => key !== this.active);
    this.published = [...(this.active ? [this.active] : []), ...others.reverse()];
  }

  get jwks(): Jwks {
    if (!this.cachedJwks) {
      const body = Buffer.from(JSON.stringify({ keys: this.published.map(toJwk) }));
      this.cachedJwks = { body, etag: `"${hash('sha256', body, 'base64url').slice(0, 22)}"` };
    }
    return this.cachedJwks;
  }

  /** What `x5c` adds to the header of each JWT. */
  get chainBytes(): number {
    if (!this.set.settings.certificateHeaders.includes('x5c')) return 0;
    return this.active?.certificate?.members.x5c.reduce((sum, der) => sum + der.length, 0) ?? 0;
  }

  /** The first segment of the active key's JWTs. `typ` may be empty. */
  header(active: Key, typ: string): string {
    return typ ? this.headerWith(active, typ) : (this.usualHeader ??= this.headerWith(active, USUAL_TYP));
  }

  private headerWith(key: Key, typ: string): string {
    const { settings } = this.set;
    checkCertified(settings, key);
    const members = settings.certificateHeaders.map(
      (name) => [name, key.certificate?.members[name]] as const,
    );
    return headerSegment(key, typ, Object.fromEntries(members));
  }
}
