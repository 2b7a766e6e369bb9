import type { AlgorithmName } from './algorithms.js';
import type { Certificate } from './certificate.js';
import type { PublicKey } from './jwk.js';
import type { Settings } from './settings.js';

// The folder `core` holds Keyturn's rules as pure functions, and most of them work on this model. It does no I/O and
// imports no other folder, so the server, the client and the console can all use it.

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
  /** The key was served without a break from `servedSince` to `seenAt`. Heartbeats tell of the time since. */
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
export type RecordingStarts = Readonly<
  Partial<Record<string, { since: number; revision?: number; until: number }>>
>;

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
  readonly recordingStarts: RecordingStarts | null;
  /** Oldest first: its published keys, and those whose private key is still to be destroyed. */
  readonly keys: readonly Key[];
}

export type SetWithoutKeys = Omit<KeySet, 'keys'>;

export interface KeyInSet {
  set: KeySet;
  key: Key;
}

export function keyIn(set: KeySet, id: string): Key | undefined {
  return set.keys.find((key) => key.id === id);
}

export function isPublished(key: Key): boolean {
  return PUBLISHED_STATES.includes(key.state);
}

export function publishedKeys(set: KeySet): Key[] {
  return set.keys.filter(isPublished);
}

export function pendingKeys(set: KeySet): Key[] {
  return set.keys.filter((key) => key.state === 'pending');
}

/** Whether the key may not sign, because the set's headers would name a certificate that it does not have. */
export function lacksCertificate(settings: Settings, key: { certificate: unknown }): boolean {
  return settings.certificateHeaders.length > 0 && !key.certificate;
}

export function activeKey(set: KeySet): Key | undefined {
  return set.keys.find((key) => key.state === 'active');
}

/** Changes the keys for which `change` returns something. Untouched keys and sets keep their identity. */
export function withKeys(set: KeySet, change: (key: Key) => Partial<Key> | undefined): KeySet {
  const keys = set.keys.map((key) => {
    const changed = change(key);
    return changed ? { ...key, ...changed } : key;
  });
  return keys.some((key, index) => key !== set.keys[index]) ? { ...set, keys } : set;
}
