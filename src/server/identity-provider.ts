import {
  createRemoteJWKSet,
  errors,
  exportJWK,
  jwtVerify,
  type JWTPayload,
  type JWTVerifyGetKey,
} from 'jose';
import { ALGORITHM_NAMES } from '../core/algorithms.js';
import type { Scope } from '../core/clients.js';
import { KeyturnError, messageOf, systemCodeOf, unavailable } from '../core/errors.js';
import { isJsonObject } from '../core/json.js';
import { thumbprint, type PublicKey } from '../core/jwk.js';
import { denied } from '../core/policy.js';
import { printable, quote } from '../core/text.js';
import { unauthenticated } from '../service/directory.js';
import type { Caller } from '../service/rpc.js';

export interface IdentityProviderOptions {
  issuer: string;
  audience: string;
  jwksUrl: URL;
  /** A claim's name, or a dotted path to a nested one. */
  scopeClaim: string;
  /** Values of that claim, and the scope that each grants. */
  scopeMap: [value: string, scope: Scope][];
}

const CLOCK_TOLERANCE = 30;
/** OpenID Connect's own limit. */
const LONGEST_SUBJECT = 255;

function valuesOf(claims: JWTPayload, name: string): unknown[] {
  const member = (parent: unknown, key: string): unknown =>
    isJsonObject(parent) && Object.hasOwn(parent, key) ? parent[key] : undefined;
  const value = member(claims, name) ?? name.split('.').reduce(member, claims);
  if (typeof value !== 'string') return Array.isArray(value) ? value : [];
  // OAuth packs these into one string. In any other claim a space may be part of a name.
  return name === 'scope' || name === 'scp' ? value.split(' ') : [value];
}

/** Tells an outage of the provider from a JWT that names no key of it. */
function remoteKeys(url: URL): JWTVerifyGetKey {
  const remote = createRemoteJWKSet(url);
  return (header, jwt) =>
    remote(header, jwt).catch((error: unknown) => {
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys)
        throw error;
      // The cause's own message may name an inner address, and the caller is a stranger so far.
      const reason = systemCodeOf((error as Error).cause) ?? printable(messageOf(error));
      throw unavailable(`cannot fetch the identity provider's JWKS (${reason}); check --oidc-jwks-url`);
    });
}

/** Accepts the JWTs of the company's identity provider as credentials. */
export class IdentityProvider {
  private readonly findKey: JWTVerifyGetKey;

  constructor(
    private readonly options: IdentityProviderOptions,
    private readonly isOwnKey: (thumbprint: string) => Promise<boolean>,
  ) {
    this.findKey = remoteKeys(options.jwksUrl);
  }

  async identify(jwt: string): Promise<Caller> {
    const { issuer, audience, scopeClaim, scopeMap } = this.options;
    const rules = { issuer, audience, requiredClaims: ['exp', 'sub'], clockTolerance: CLOCK_TOLERANCE };
    const { payload, key } = await jwtVerify(jwt, this.findKey, {
      ...rules,
      algorithms: [...ALGORITHM_NAMES],
    }).catch((error: unknown) => {
      if (error instanceof KeyturnError) throw error;
      throw unauthenticated(
        `the JWT is not a valid one of the identity provider: ${printable(messageOf(error).slice(0, 200))}`,
      );
    });
    // Otherwise a client that may sign could make itself an admin. This asks the database, so it follows the signature.
    if (await this.isOwnKey(await thumbprint((await exportJWK(key)) as PublicKey)))
      throw unauthenticated('a JWT that Keyturn signed is never a credential for Keyturn');
    // Cutting it short could give two people one name in the audit trail.
    if (typeof payload.sub !== 'string' || payload.sub === '' || payload.sub.length > LONGEST_SUBJECT)
      throw unauthenticated(`the JWT's claim "sub" must be a string of 1 to ${LONGEST_SUBJECT} characters`);
    const values = valuesOf(payload, scopeClaim);
    const scopes = [
      ...new Set(scopeMap.filter(([value]) => values.includes(value)).map(([, scope]) => scope)),
    ];
    if (scopes.length === 0) {
      throw denied(`no value of the JWT's claim ${quote(scopeClaim)} grants a scope`);
    }
    const name = `oidc:${printable(payload.sub)}`;
    return { id: name, name, scopes, policy: null };
  }
}
