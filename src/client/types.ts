import type { KeyturnError } from './error.js';

export interface ClientOptions {
  /** The server's `--grpc-listen` address: `HOST:PORT` or `unix:PATH`. Default `127.0.0.1:8481`. */
  address?: string | undefined;
  /** A credential with the `sign` scope. Not needed by a client that is known by its certificate. */
  credential?: string | undefined;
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

export interface SignOptions {
  /** Default `default`. */
  keySet?: string | undefined;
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
