// What the console reads of the REST API's answers. proto/keyturn/v1 describes the fields.

export type KeyState = 'PENDING' | 'ACTIVE' | 'RETIRED' | 'EXPIRED' | 'REVOKED';

export interface Key {
  id: string;
  kid: string;
  key_set: string;
  state: KeyState;
  public_key: JsonWebKey & { alg: string };
  created_at: string;
  activate_at?: string;
  activated_at?: string;
  retired_at?: string;
  published_until?: string;
  ready_at?: string;
  destroyed_at?: string;
  revocation_reason?: string;
  adopted: boolean;
  object_id: string;
}

export interface KeySet {
  name: string;
  algorithm: string;
  issuer?: string;
  max_ttl: string;
  jwks_max_age: string;
  publish_delay: string;
  expiry_margin: string;
  rotation_period?: string;
  strict_activation?: boolean;
}

export interface AuditEvent {
  id: string;
  created_at: string;
  actor: string;
  action: string;
  target: string;
  key_set?: string;
  reason?: string;
  details?: Record<string, unknown>;
}

export interface Status {
  ready: boolean;
  problems: string[];
  hsm: {
    state: string;
    label: string;
    model: string;
    sessions: number;
    restarts: number;
    queue_depth: number;
  };
  now: string;
}

export interface Caller {
  name: string;
  scopes: string[];
}

export interface Page<Entry> {
  data: Entry[];
  meta: { page: number; from: number; to: number; last_page: number; total: number };
}
