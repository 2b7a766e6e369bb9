import { hash } from 'node:crypto';
import type { JWSHeaderParameters, JWTPayload } from 'jose';
import { jwtVerify } from 'jose/jwt/verify';
import { exportJWK } from 'jose/key/export';
import type { Clock } from '../../core/clock.js';
import { KeyturnError, messageOf, unauthenticated } from '../../core/errors.js';
import { CLASSICAL_ALGORITHMS } from '../../core/keys/algorithms.js';
import { thumbprint, type PublicKey } from '../../core/keys/jwk.js';
import type { Log } from '../../core/log.js';
import { memoize } from '../../core/memoize.js';
import { printable } from '../../core/text.js';
import type { Proof } from '../caller.js';
import type { OwnKeys } from './own-keys.js';
import { RemoteKeys, type KeyFinder, type RemoteKeysOptions } from './remote-keys.js';

export interface Trust {
  issuer: string;
  audience: string;
  jwks: RemoteKeysOptions;
  /** Reads a JWT whose signature, issuer, audience and times are good. */
  proofOf(claims: JWTPayload): Proof;
}

const CLOCK_TOLERANCE = 30;
const MOST_REMEMBERED = 10_000;

/** An issuer whose JWTs are credentials. A JWT is verified once for each download of the keys, not for each call. */
export class TrustedIssuer {
  private readonly keys: RemoteKeys;
  /** For each download, by the JWT's hash. */
  private readonly proofsUnder = memoize<KeyFinder, Map<string, Proof>>(() => new Map());

  constructor(
    readonly trust: Trust,
    private readonly ownKeys: OwnKeys,
    private readonly clock: Clock,
    log: Log,
  ) {
    this.keys = new RemoteKeys(trust.jwks, clock, log);
  }

  /** The JWT's proof, if it has been verified under the current keys. */
  recall(jwt: string): Proof | undefined {
    const finder = this.keys.current();
    return finder && this.proofsUnder(finder).get(hash('sha256', jwt));
  }

  async verify(jwt: string): Promise<Proof> {
    const { issuer, audience, jwks } = this.trust;
    let finder: KeyFinder | undefined;
    const findKey = async (header: JWSHeaderParameters): ReturnType<KeyFinder> => {
      const found = await this.keys.find(header);
      finder = found.finder;
      return found.key;
    };
    const { payload, key } = await jwtVerify(jwt, findKey, {
      issuer,
      audience,
      algorithms: [...CLASSICAL_ALGORITHMS],
      requiredClaims: ['exp', 'sub'],
      clockTolerance: CLOCK_TOLERANCE,
      currentDate: new Date(this.clock.now()),
    }).catch((error: unknown) => {
      if (error instanceof KeyturnError) throw error;
      const cause = printable(messageOf(error).slice(0, 200));
      throw unauthenticated(`the JWT is not a valid one of the ${jwks.owner}: ${cause}`);
    });
    const print = await thumbprint((await exportJWK(key)) as PublicKey);
    // This may ask the database, so it follows the signature.
    await this.ownKeys.meet(print);
    const proof = this.proofOf(payload, print);
    // Only a JWT that admits somebody takes up room.
    proof();
    const known = this.proofsUnder(finder as KeyFinder);
    if (known.size >= MOST_REMEMBERED) known.clear();
    known.set(hash('sha256', jwt), proof);
    return proof;
  }

  private proofOf(claims: JWTPayload, print: string): Proof {
    const endsAt = ((claims.exp ?? 0) + CLOCK_TOLERANCE) * 1000;
    const check = (): void => {
      // Otherwise a client that may sign could make itself any other, or an admin.
      if (this.ownKeys.has(print))
        throw unauthenticated(
          'a JWT that Keyturn signed is never a credential for Keyturn, and this key is one of its own',
        );
      if (this.clock.now() >= endsAt) throw unauthenticated('the JWT has passed its "exp"; send a new one');
    };
    check();
    // RFC 7800: its issuer means it to count only together with a proof of a key, which Keyturn does not check.
    if (claims.cnf !== undefined)
      throw unauthenticated(
        'the JWT has "cnf", so it is bound to a key and is no bearer credential; send a plain one',
      );
    const callerNow = this.trust.proofOf(claims);
    return () => (check(), callerNow());
  }
}
