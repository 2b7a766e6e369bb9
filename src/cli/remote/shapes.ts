import type { JWK } from 'jose';

// What the commands read of the REST answers. The generated code is left alone, since loading it would slow every start.

export type Jwk = JWK & { alg: string };

export interface Page<Item> {
  data: Item[];
  meta: { page: number; last_page: number; total: number };
}

export interface Key {
  id: string;
  kid: string;
  key_set: string;
  state: 'PENDING' | 'ACTIVE' | 'RETIRED' | 'EXPIRED' | 'REVOKED';
  public_key: Jwk;
  adopted: boolean;
  created_at: string;
  updated_at: string;
  activate_at?: string;
  ready_at?: string;
  published_until?: string;
  destroyed_at?: string;
  revocation_reason?: string;
}

export interface KeySet {
  name: string;
  algorithm: string;
  issuer?: string;
  default_ttl: string;
  max_ttl: string;
  publish_delay: string;
  rotation_period?: string;
  destroy_after: string;
}

export interface Client {
  id: string;
  name: string;
  scopes: string[];
  policy?: Record<string, unknown>;
  expires_at?: string;
  token?: string;
  previous_token_expires_at?: string;
}

export interface AuditEvent {
  created_at: string;
  actor: string;
  action: string;
  target: string;
  key_set?: string;
  reason?: string;
}

export interface Status {
  ready: boolean;
  problems: string[];
  now: string;
}
