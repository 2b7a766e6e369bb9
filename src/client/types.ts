import type { Reason } from '../core/ledger/reasons.js';
import type { KeyturnError } from './error.js';

export interface ClientOptions {
  /** The server's `--grpc-listen` address: `HOST:PORT` or `unix:PATH`. Default `127.0.0.1:8481`. */
  address?: string | undefined;
  /** A credential with the scope `sign` or `verify`. Not needed by a client that is known by its certificate. */
  credential?: string | undefined;
  /** In place of `credential`: the path of a file that holds it, such as a mounted secret. A change counts at once. */
  credentialFile?: string | undefined;
  /** `true` trusts Node's own CAs. An object holds PEM text: the CAs to trust, and a certificate for mutual TLS. */
  tls?:
    boolean | { ca?: string | Uint8Array; cert?: string | Uint8Array; key?: string | Uint8Array } | undefined;
  /** Lets the credential go without TLS to an address that is not loopback. */
  allowPlaintext?: boolean | undefined;
  /** The deadline of a call, retries included. Default 10,000. */
  timeoutMs?: number | undefined;
}

export interface CallOptions {
  /** In place of the client's. */
  timeoutMs?: number | undefined;
  /** Ends the call with the code `canceled`. */
  signal?: AbortSignal | undefined;
}

export interface SignOptions extends KeySetOptions {
  /** The lifetime in whole seconds. Default: the key set's `default_ttl`. Not together with an `exp` claim. */
  ttl?: number | undefined;
  /** The `typ` header. Default `JWT`. */
  typ?: string | undefined;
}

export interface BatchEntry extends SignOptions {
  /** A plain object of JSON values. */
  claims: object;
}

export interface SignedJwt {
  /** The JWT in compact form. */
  token: string;
  /** The key that signed it. */
  kid: string;
  /** Its `exp`. */
  expiresAt: Date;
}

export type BatchResult = (SignedJwt & { error?: undefined }) | { error: KeyturnError; token?: undefined };

export interface KeySetOptions {
  /** Default `default`. */
  keySet?: string | undefined;
}

/** A public key (RFC 7517). */
export interface Jwk {
  kid: string;
  kty: string;
  alg: string;
  use: string;
  crv?: string;
  [member: string]: unknown;
}

/** What to put in a header now. */
export interface Signer {
  kid: string;
  alg: string;
  publicKey: Jwk;
  /** For how many seconds this may be cached. */
  refreshAfter: number;
}

/** `base64url(header).base64url(payload)` or, for a `jws` set, the header in base64url beside the payload's bytes. */
export type JwsInput = string | Uint8Array | { protectedHeader: string; payload: Uint8Array };

export interface JwsSignature {
  /** In base64url. */
  signature: string;
  /** The key that made it. */
  kid: string;
}

export interface VerifyOptions {
  /** The JWT's `aud` must hold it. */
  audience?: string | undefined;
}

export type InvalidReason = Reason;

export type Verification = {
  /** The set whose key signed the JWT, if its signature is good. A server before version 0.3 does not say. */
  keySet?: string | undefined;
  /** Whether the ledger has a row for the JWT. */
  recorded: boolean;
} & (
  | { valid: true; claims: Record<string, unknown>; kid: string; reason?: undefined }
  | { valid: false; reason: InvalidReason; kid: string | undefined; claims?: undefined }
);
