import { rfc3339 } from '../clock.js';
import { pemOf } from './pem-text.js';

/** The members that a certificate adds to a JWK, and that a JWT's header may repeat (RFC 7515, section 4.1). */
export const CERTIFICATE_MEMBERS = ['x5t', 'x5t#S256', 'x5c'] as const;

export interface CertificateMembers {
  /** The chain as DER in base64, leaf first. */
  x5c: string[];
  x5t: string;
  'x5t#S256': string;
}

/** A chain whose leaf holds a key. */
export interface Certificate {
  readonly members: CertificateMembers;
  /** When the first of the chain expires. */
  readonly notAfter: number;
}

export function chainPem(x5c: readonly string[]): string {
  return x5c.map((der) => pemOf('CERTIFICATE', der)).join('');
}

export function expiryWarning(certificate: Certificate | null, now: number): string | undefined {
  if (!certificate || certificate.notAfter >= now) return undefined;
  return `the key's certificate expired at ${rfc3339(certificate.notAfter)}; SetCertificate replaces it`;
}
