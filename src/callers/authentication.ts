// This folder knows who the callers are. It turns a credential, a certificate or another issuer's JWT into a client or
// a person, and it changes clients. It may read the mirror and use its editor, and it fetches the JWKS of the issuers
// that it trusts. What a caller may hold is for admission to say.

import { unauthenticated } from '../core/errors.js';
import type { Directory } from './directory.js';
import type { Caller, Proof } from './caller.js';
import { hashCredential } from './credentials.js';
import type { JwtCallers } from './jwts/jwt-callers.js';

/** What a call shows of who makes it. */
export interface Credentials {
  readonly headers: Readonly<Partial<Record<string, string>>>;
  /** The subjectAltName of the peer's verified certificate, as Node prints it. Undefined without one. */
  subjectAltName(): string | undefined;
  /** Set where the connection itself says who calls. */
  readonly caller?: Caller | undefined;
}

/** Node quotes a name that holds anything special, and escapes its commas. */
function namesIn(subjectAltName: string): string[] {
  return subjectAltName.split(', ').flatMap((entry) => {
    const name = /^(?:URI|DNS):(.*)$/s.exec(entry)?.[1];
    return name?.startsWith('"') ? (JSON.parse(name) as string) : (name ?? []);
  });
}

/** Who calls. A credential counts before a certificate, which may be a proxy's. Only a new JWT makes it wait. */
export function identify(
  shown: Credentials,
  directory: Directory,
  jwtCallers: JwtCallers | undefined,
): Proof | Promise<Proof> {
  const { caller } = shown;
  if (caller) return () => caller;
  const { authorization } = shown.headers;
  if (authorization === undefined) {
    const subjectAltName = shown.subjectAltName();
    const names = subjectAltName === undefined ? undefined : namesIn(subjectAltName);
    if (names) return () => directory.withCertificate(names);
    throw unauthenticated('the call has no credential; send the header "Authorization: Bearer CREDENTIAL"');
  }
  const credential = /^bearer +(\S+) *$/i.exec(authorization)?.[1];
  if (credential === undefined)
    throw unauthenticated('the Authorization header must read "Bearer CREDENTIAL"');
  if (!credential.startsWith('eyJ')) {
    const hash = hashCredential(credential);
    return () => directory.withHash(hash);
  }
  if (jwtCallers) return jwtCallers.identify(credential);
  throw unauthenticated(
    "a JWT is not a credential here, as no identity provider or workload issuer is set up; send a client's credential",
  );
}
