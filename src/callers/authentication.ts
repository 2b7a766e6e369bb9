import { unauthenticated } from '../core/errors.js';
import type { Directory } from './directory.js';
import type { Arrival, Proof } from './caller.js';
import { hashCredential } from './credentials.js';
import type { JwtCallers } from './jwts/jwt-callers.js';

/** Node quotes a name that holds anything special, and escapes its commas. */
function namesIn(subjectAltName: string): string[] {
  return subjectAltName.split(', ').flatMap((entry) => {
    const name = /^(?:URI|DNS):(.*)$/s.exec(entry)?.[1];
    return name?.startsWith('"') ? (JSON.parse(name) as string) : (name ?? []);
  });
}

/** Who calls. A credential counts before a certificate, which may be a proxy's. Only a new JWT makes it wait. */
export function identify(
  arrival: Arrival,
  directory: Directory,
  jwtCallers: JwtCallers | undefined,
): Proof | Promise<Proof> {
  const { caller } = arrival;
  if (caller) return () => caller;
  const authorization = arrival.header('authorization');
  if (authorization === undefined) {
    const subjectAltName = arrival.subjectAltName();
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
