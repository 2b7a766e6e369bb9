// Times are milliseconds since 1970.

/** Who had a JWT signed, and with which key. Many JWTs share one. */
export interface Source {
  /** The name, for a caller that is not a client. */
  clientId: string;
  client: string;
  keySetId: string;
  keySet: string;
  kid: string;
}

/** What the ledger keeps of a JWT. */
export interface Entry extends Source {
  /** When its call was admitted, so that a revocation covers a JWT that is still being signed. */
  createdAt: number;
  jti: string | null;
  sub: string | null;
  aud: string[];
  expiresAt: number;
  /** Of the signing input, in hex. A signature has other forms that verify; this has none. */
  sha256: string;
}

export interface RecordedJwt extends Entry {
  seq: number;
  revokedAt: number | null;
}

/** Text is in the form in which the ledger keeps it. */
export interface JwtFilter {
  /** The names and ids of one client. */
  client?: string[] | undefined;
  sub?: string | undefined;
  jti?: string | undefined;
  kid?: string | undefined;
  keySet?: string | undefined;
  sha256?: string | undefined;
  since?: number | undefined;
  until?: number | undefined;
}

export const REVOCATION_FIELDS = ['jti', 'sub', 'client'] as const;

/** Which JWTs to withdraw. */
export interface Selection extends Pick<JwtFilter, 'keySet' | 'since' | 'until'> {
  field: (typeof REVOCATION_FIELDS)[number];
  /** Any of them matches: a client has a name and an id. */
  values: [string, ...string[]];
}

/** Where a revocation stands among the JWTs and the other revocations. */
export interface Reach {
  seq: number;
  /** It covers the calls admitted up to this time, and, whatever the clocks did, the rows up to `lastJwt`. */
  cutoff: number;
  lastJwt: number;
}
