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

/** When a JWT may have been signed without a row. */
export interface Span {
  from: number;
  to: number;
  /** A revision that came after that, if one is known. */
  revision: number | null;
}

/** What the ledger shows of a JWT. */
export interface Entry extends Source {
  /** When its call arrived. */
  createdAt: number;
  jti: string | null;
  sub: string | null;
  aud: string[];
  expiresAt: number;
  /** Of the signing input, in hex. A signature has other forms that verify; this has none. */
  sha256: string;
}

export interface NewEntry extends Entry {
  /** What its replica had heard of when the call arrived. Every revocation of a later revision covers it. */
  revision: number;
  /** Set if the same header and claims may have been signed before recording began. */
  unrecorded: Span | null;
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

export type RevocationField = (typeof REVOCATION_FIELDS)[number];

/** Which JWTs to withdraw: those that match all of it. It has at least one of the three fields. */
export type Selection = Pick<JwtFilter, RevocationField | 'keySet' | 'since' | 'until'>;

export function fieldsOf(selection: Selection): RevocationField[] {
  return REVOCATION_FIELDS.filter((field) => selection[field] !== undefined);
}

/** Where a revocation stands among the JWTs and the other revocations. */
export interface Watermark {
  seq: number;
  revision: number;
  /** The time by which it judges a JWT that has no revision: one without a row, or one that format 2 recorded. */
  cutoff: number;
  /** The last row that existed. A restore can give a row a revision that is then used again. */
  lastJwt: number;
}
