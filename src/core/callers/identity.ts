import { invalid } from '../errors.js';
import { checkIdentifier } from '../text.js';

/** A workload, as its platform's JWTs name it in `iss` and `sub`. */
export interface Identity {
  readonly issuer: string;
  readonly subject: string;
}

export function checkIdentity({ issuer, subject }: Identity): void {
  checkIdentifier('identity.issuer', issuer, 1024);
  checkIdentifier('identity.subject', subject, 1024);
  // A policy's lists take one, so people will try.
  if (subject.endsWith('*'))
    throw invalid('identity.subject must be one exact sub, without *; create a client for each workload');
}

/** Equal for equal identities alone, since an issuer has no line break. */
export function identityKey({ issuer, subject }: Identity): string {
  return `${issuer}\n${subject}`;
}
