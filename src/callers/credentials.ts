import { hash, randomBytes } from 'node:crypto';

/** The prefix lets secret scanners, and Keyturn's own log filter, know a credential. */
export function newCredential(): string {
  return `kt_${randomBytes(32).toString('base64url')}`;
}

/** 256 random bits cannot be guessed, so a fast hash is enough. */
export function hashCredential(credential: string): string {
  return hash('sha256', credential);
}
