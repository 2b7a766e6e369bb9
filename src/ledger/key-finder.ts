import { hash } from 'node:crypto';
import type { Call } from '../admission/call.js';
import { allowsKeySet } from '../core/callers/policy.js';
import { isPublished, type Key, type KeyInSet, type KeySet } from '../core/keys/model.js';
import { memoize } from '../core/memoize.js';
import { printable } from '../core/text.js';
import { signatureCheck } from '../hsm/signature.js';
import type { StateParts } from '../state/parts.js';
import type { UnverifiedJwt } from './read-jwt.js';

export interface Match extends KeyInSet {
  /** Whether the key signed the JWT. */
  signed: boolean;
}

/** How many keys are tried on a JWT that names none. */
const MOST_TRIES = 100;
const MOST_REMEMBERED = 20_000;

/** A `jws` set signs any bytes, so what looks like its JWT has passed none of the rules. */
function vouchesFor(set: KeySet, { caller }: Call): boolean {
  return set.settings.purpose === 'jwt' && set.deletedAt === null && allowsKeySet(caller.policy, set.name);
}

/** Finds a JWT's key among Keyturn's own. The algorithm is the key's, whatever the header says. */
export class KeyFinder {
  private byKid: Map<string, KeyInSet> | undefined;
  private readonly checkOf = memoize((key: Key) => signatureCheck(key.algorithm, key.publicKey));
  /** Hashes of good signatures, as a gateway asks about one JWT many times. No verdict is kept, so none goes stale. */
  private readonly remembered = new Set<string>();

  constructor(private readonly parts: StateParts) {
    parts.mirror.on('sets', () => (this.byKid = undefined));
  }

  /** Undefined also for a key that the caller's policy keeps from it. */
  async find(jwt: UnverifiedJwt, call: Call): Promise<Match | undefined> {
    if (jwt.kid === undefined) return this.tryEach(jwt, call);
    const held = this.held.get(jwt.kid) ?? (await this.stored(jwt.kid, call));
    return held && vouchesFor(held.set, call)
      ? { ...held, signed: await this.signed(held.key, jwt, call) }
      : undefined;
  }

  private get held(): Map<string, KeyInSet> {
    return (this.byKid ??= new Map(
      [...this.parts.mirror.views.values()].flatMap(({ set }) =>
        set.keys.map((key) => [key.kid, { set, key }] as const),
      ),
    ));
  }

  /** A key that the mirror no longer holds, or that another replica has just made. */
  private async stored(kid: string, call: Call): Promise<KeyInSet | undefined> {
    if (printable(kid) !== kid) return undefined;
    const found = await this.parts.store.report(call, (reader) => reader.key('kid', kid));
    if (!found) return undefined;
    await this.parts.mirror.catchUp();
    const set = this.parts.mirror.views.get(found.setId)?.set;
    return this.held.get(kid) ?? (set && { set, key: found.key });
  }

  /** SignJws, and a former issuer, sign headers without a kid. */
  private async tryEach(jwt: UnverifiedJwt, call: Call): Promise<Match | undefined> {
    // A set that rotates often has more keys waiting for their destruction than are tried.
    const likely = ({ set, key }: KeyInSet): number =>
      4 * Number(isPublished(key)) +
      2 * Number(set.settings.issuer === (jwt.claims.iss ?? null)) +
      Number(key.state === 'active');
    const fitting = [...this.held.values()].filter(
      ({ set, key }) => key.algorithm === jwt.alg && vouchesFor(set, call),
    );
    for (const held of fitting.sort((a, b) => likely(b) - likely(a)).slice(0, MOST_TRIES)) {
      if (await this.signed(held.key, jwt, call)) return { ...held, signed: true };
    }
    return undefined;
  }

  private signed(
    key: Key,
    { alg, signingInput, signature }: UnverifiedJwt,
    call: Call,
  ): boolean | Promise<boolean> {
    if (alg !== key.algorithm) return false;
    return call.account.compute(() => {
      const digest = hash('sha256', `${key.id}.${signingInput}.${signature.toString('hex')}`, 'base64');
      if (this.remembered.has(digest)) return true;
      if (!this.checkOf(key)(Buffer.from(signingInput), signature)) return false;
      if (this.remembered.size >= MOST_REMEMBERED) this.remembered.clear();
      this.remembered.add(digest);
      return true;
    });
  }
}
