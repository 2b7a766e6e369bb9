import type { AlgorithmName } from './algorithms.js';
import type { Certificate } from './certificate.js';
import type { PublicKey } from './jwk.js';
import type { Settings } from './settings.js';

// Times are milliseconds since 1970.

export const KEY_STATES = ['pending', 'active', 'retired', 'expired', 'revoked'] as const;
export const PUBLISHED_STATES: readonly KeyState[] = ['pending', 'active', 'retired'];
export type KeyState = (typeof KEY_STATES)[number];

/** What is known of a key pair before it joins a set. */
export interface KeyPair {
  readonly id: string;
  readonly kid: string;
  readonly thumbprint: string;
  readonly algorithm: AlgorithmName;
  readonly publicKey: PublicKey;
  /** CKA_ID, in hex. An adopted pair may have an empty one. */
  readonly objectId: string;
  readonly objectLabel: string;
  /** Made elsewhere, and so never destroyed. */
  readonly adopted: boolean;
  /** There is no private half, and no name in the token. Such a key is adopted too, and never pending or active. */
  readonly verifyOnly: boolean;
  readonly certificate: Certificate | null;
}

export interface Key extends KeyPair {
  readonly state: KeyState;
  readonly createdAt: number;
  readonly updatedAt: number;
  /** The key is known to have been in a served JWKS from `servedSince` to `seenAt`, without a break. */
  readonly servedSince: number;
  readonly seenAt: number;
  /** When Rotate chose the key. */
  readonly requestedAt: number | null;
  readonly activatedAt: number | null;
  readonly retiredAt: number | null;
  readonly publishedUntil: number | null;
  readonly destroyedAt: number | null;
  /** The longest lifetime, in seconds, that was allowed while the key signed. */
  readonly longestTtl: number;
  readonly revocationReason: string | null;
}

/** By a key's id: since which time and revision its JWTs are recorded, and how late one from before can expire. */
export type Graces = Readonly<Partial<Record<string, { since: number; revision?: number; until: number }>>>;

export interface KeySet {
  readonly id: string;
  readonly name: string;
  readonly settings: Settings;
  readonly createdAt: number;
  readonly updatedAt: number;
  readonly deletedAt: number | null;
  readonly jwksChangedAt: number;
  /** Copies of the JWKS served under a longer `jwks_max_age` (seconds) may be cached until this time. */
  readonly oldCacheUntil: number;
  readonly oldCacheMaxAge: number;
  /** The active key was revoked and none could take over. */
  readonly replacementDue: boolean;
  /** Null if the set has never had `record_jwts`. */
  readonly graces: Graces | null;
}

/** A set with, oldest first, its published keys and those whose private key is still to be destroyed. */
export interface Ring {
  readonly set: KeySet;
  readonly keys: readonly Key[];
}

export function isPublished(key: Key): boolean {
  return PUBLISHED_STATES.includes(key.state);
}

export function publishedKeys(ring: Ring): Key[] {
  return ring.keys.filter(isPublished);
}

export function pendingKeys(ring: Ring): Key[] {
  return ring.keys.filter((key) => key.state === 'pending');
}

/** Whether the key may not sign, because the set's headers would name a certificate that it does not have. */
export function lacksCertificate(settings: Settings, key: { certificate: unknown }): boolean {
  return settings.certificateHeaders.length > 0 && !key.certificate;
}

/** The pending keys that may take over. */
export function standbyKeys(ring: Ring): Key[] {
  return pendingKeys(ring).filter((key) => !lacksCertificate(ring.set.settings, key));
}

export function activeKey(ring: Ring): Key | undefined {
  return ring.keys.find((key) => key.state === 'active');
}

export function withSet(ring: Ring, change: Partial<KeySet>): Ring {
  return { ...ring, set: { ...ring.set, ...change } };
}

/** Changes the keys for which `change` returns something. Untouched keys and rings keep their identity. */
export function withKeys(ring: Ring, change: (key: Key) => Partial<Key> | undefined): Ring {
  const keys = ring.keys.map((key) => {
    const changed = change(key);
    return changed ? { ...key, ...changed } : key;
  });
  return keys.some((key, index) => key !== ring.keys[index]) ? { ...ring, keys } : ring;
}
