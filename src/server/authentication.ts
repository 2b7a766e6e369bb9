import { unauthenticated, type Directory } from '../service/directory.js';
import type { Caller } from '../service/rpc.js';
import type { Arrival } from './call.js';
import type { IdentityProvider } from './identity-provider.js';

/** Node quotes a name that holds anything special, and escapes its commas. */
function namesIn(subjectAltName: string): string[] {
  return subjectAltName.split(', ').flatMap((entry) => {
    const name = /^(?:URI|DNS):(.*)$/s.exec(entry)?.[1];
    return name?.startsWith('"') ? (JSON.parse(name) as string) : (name ?? []);
  });
}

/** Who calls. A credential counts before a certificate, which may be a proxy's. Only a JWT makes it wait. */
export function identify(
  arrival: Arrival,
  directory: Directory,
  provider: IdentityProvider | undefined,
): Caller | Promise<Caller> {
  if (arrival.caller) return arrival.caller;
  const authorization = arrival.header('authorization');
  if (authorization === undefined) {
    const subjectAltName = arrival.subjectAltName();
    if (subjectAltName !== undefined) return directory.withCertificate(namesIn(subjectAltName));
    throw unauthenticated('the call has no credential; send the header "Authorization: Bearer CREDENTIAL"');
  }
  const credential = /^bearer +(\S+) *$/i.exec(authorization)?.[1];
  if (credential === undefined)
    throw unauthenticated('the Authorization header must read "Bearer CREDENTIAL"');
  if (!credential.startsWith('eyJ')) return directory.withCredential(credential);
  if (provider) return provider.identify(credential);
  throw unauthenticated(
    "a JWT is not a credential here, as no identity provider is set up; send a client's credential",
  );
}
