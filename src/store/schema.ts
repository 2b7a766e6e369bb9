import type { Kysely } from 'kysely';
import type { AuditEvent } from '../core/audit.js';
import type { Client } from '../core/callers/clients.js';
import type { Key, KeySet } from '../core/keys/model.js';
import type { JwtRow, RevocationRow, SourceRow } from './ledger/schema.js';

// The tables, with their names in camelCase. Flags are 0 or 1 and structures are JSON text, in both databases.
// `seq` counts a table's rows in the order of their commits, and breaks ties between equal times.

type Stored<Item, Replaced> = Omit<Item, keyof Replaced> & Replaced & { seq: number };

export interface StateRow {
  id: 1;
  /** Raised by every transaction that writes. */
  revision: number;
  clientsRevision: number;
  /** Of the last revocation of JWTs. */
  revocationRevision: number | null;
  /** The format whose features may be used. */
  features: number;
  /** The URI attributes of the last token that answered. */
  knownToken: string | null;
  /** The longest `--max-staleness` among the replicas, in milliseconds. */
  longestStaleness: number | null;
  /** The longest that it has been since the last upgrade: a replica that is cut off cannot raise it again. */
  peakStaleness: number | null;
  /** The record of when the JWKS was served. */
  heartbeatGaps: string | null;
  /** When `keyturn migrate` copied this database to another, which has taken its place. */
  movedAt: number | null;
}

export type KeySetRow = Stored<
  Omit<KeySet, 'keys' | 'recordingStarts'>,
  {
    settings: string;
    newerSettings: string | null;
    /** The set's `recordingStarts`. */
    graces: string | null;
    replacementDue: number;
    revision: number;
  }
>;
export type KeyRow = Stored<
  Key,
  {
    keySetId: string;
    publicKey: string;
    adopted: number;
    verifyOnly: number | null;
    certificate: string | null;
  }
>;
export type ClientRow = Stored<
  Client,
  {
    scopes: string;
    policy: string | null;
    newerPolicy: string | null;
    identity: string | null;
    stamp: number | null;
  }
>;

/** A key generation under way, recorded so that its objects can be removed if it never ends. */
export interface Intent {
  /** The key's id, from which its objects are named. */
  id: string;
  keySetId: string;
  /** One run of one process. */
  owner: string;
  pid: number;
  /** The database's run of commits, when this was recorded. In another, its end may have been lost. */
  history: string;
  createdAt: number;
  expiresAt: number;
  /** Once this is set, the key can no longer be published, so its objects may go. */
  abandonedAt: number | null;
}

/** One run of one process that serves. */
export interface Replica {
  id: string;
  host: string;
  format: number;
  /** The revision that it has heard of. */
  revision: number;
  seenAt: number;
}

export interface Tables {
  keyturnSchema: { version: number; prepared: number | null };
  keyturnState: StateRow;
  replicas: Replica;
  keySets: KeySetRow;
  signingKeys: KeyRow;
  clients: ClientRow;
  auditEvents: Stored<Omit<AuditEvent, 'id'>, { details: string }>;
  keyIntents: Intent;
  jwtSources: SourceRow;
  jwts: JwtRow;
  jwtRevocations: RevocationRow;
  /** For how many milliseconds the ledger has been served, by clocks that never step. */
  ledgerUptime: { id: 1; uptime: number };
}

export type Database = Kysely<Tables>;
