import type { JWTPayload } from 'jose';
import { decodeJwt } from 'jose/jwt/decode';
import { messageOf, unauthenticated } from '../../core/errors.js';
import { printable, quote } from '../../core/text.js';
import type { StateParts } from '../../state/parts.js';
import type { Proof } from '../caller.js';
import type { Directory } from '../directory.js';
import type { JwksSource } from './download.js';
import { OwnKeys } from './own-keys.js';
import { KEPT_MS } from './remote-keys.js';
import { personOf, type ScopeRules } from './sign-in.js';
import { TrustedIssuer, type Trust } from './trusted-issuer.js';

export interface IssuerOptions {
  issuer: string;
  audience: string;
  jwks: JwksSource;
}

export interface JwtCallerOptions {
  /** The company's identity provider, for people. */
  signIn: (IssuerOptions & ScopeRules) | undefined;
  /** The platform that vouches for clients. */
  workloads: IssuerOptions | undefined;
}

const PROVIDER = { owner: 'identity provider', flag: '--oidc-jwks-url', keptInOutage: KEPT_MS };
/** Signing hangs on these keys, so they outlast an outage for about as long as a platform's JWT lives. */
const PLATFORM = { owner: 'workload issuer', flag: '--workload-jwks-url', keptInOutage: 3_600_000 };

function people(options: IssuerOptions & ScopeRules): Trust {
  return {
    ...options,
    jwks: { ...options.jwks, ...PROVIDER },
    proofOf(claims) {
      const person = personOf(claims, options);
      return () => person;
    },
  };
}

function workloads(options: IssuerOptions, directory: Directory): Trust {
  return {
    ...options,
    jwks: { ...options.jwks, ...PLATFORM },
    proofOf({ sub }) {
      if (typeof sub !== 'string') throw unauthenticated('the JWT\'s claim "sub" must be a string');
      return () => directory.withIdentity({ issuer: options.issuer, subject: sub });
    },
  };
}

function unverifiedClaims(jwt: string): JWTPayload {
  try {
    return decodeJwt(jwt);
  } catch (error) {
    throw unauthenticated(`the credential is not a whole JWT: ${printable(messageOf(error))}`);
  }
}

/** Callers whose credential is another issuer's JWT. */
export class JwtCallers {
  private readonly issuers: TrustedIssuer[];

  constructor(options: JwtCallerOptions, parts: StateParts & { directory: Directory }) {
    const { mirror, directory, log } = parts;
    const ownKeys = new OwnKeys(parts);
    this.issuers = [
      options.workloads && workloads(options.workloads, directory),
      options.signIn && people(options.signIn),
    ]
      .filter((trust) => trust !== undefined)
      .map((trust) => new TrustedIssuer(trust, ownKeys, mirror.clock, log));
  }

  /** Only a JWT that has not been seen lately makes it wait. */
  identify(jwt: string): Proof | Promise<Proof> {
    for (const issuer of this.issuers) {
      const proof = issuer.recall(jwt);
      if (proof) return proof;
    }
    return this.issuerOf(unverifiedClaims(jwt)).verify(jwt);
  }

  /** One issuer may serve both people and workloads, under two audiences. */
  private issuerOf({ iss, aud }: JWTPayload): TrustedIssuer {
    const named = this.issuers.filter(({ trust }) => trust.issuer === iss);
    const found = named.find(({ trust }) => [aud].flat().includes(trust.audience));
    if (found) return found;
    throw unauthenticated(
      named.length > 0
        ? `the JWT's "aud" must include ${named.map(({ trust }) => quote(trust.audience)).join(' or ')}`
        : `the JWT's "iss" (${typeof iss === 'string' ? quote(iss) : 'none'}) is neither --oidc-issuer nor --workload-issuer`,
    );
  }
}
