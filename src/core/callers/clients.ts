import { invalid } from '../errors.js';
import { checkIdentity, type Identity } from './identity.js';
import { NO_LIMITS, checkPolicy, type Policy } from './policy.js';
import { checkIdentifier, quote } from '../text.js';
import { notUnderstood, unknownMemberOf } from '../upgrade.js';
import { isUuid } from '../uuid.js';

export const SCOPES = ['read', 'sign', 'verify', 'admin'] as const;
export type Scope = (typeof SCOPES)[number];

/** What an admin decides about a client. */
export interface ClientProfile {
  readonly name: string;
  readonly scopes: readonly Scope[];
  readonly policy: Policy | null;
  readonly expiresAt: number | null;
  readonly certificateName: string | null;
  readonly identity: Identity | null;
}

export interface Client extends ClientProfile {
  readonly id: string;
  readonly credentialHash: string | null;
  /** A replaced credential, which works until `previousExpiresAt`. */
  readonly previousHash: string | null;
  readonly previousExpiresAt: number | null;
  readonly createdAt: number;
  readonly updatedAt: number;
}

/** What to change. A policy or an identity holds only the members to change; null removes the whole. */
export type ProfileChange = Partial<Omit<ClientProfile, 'policy' | 'identity'>> & {
  policy?: Partial<Policy> | null;
  identity?: Partial<Identity> | null;
};

/** The audit trail's names for actors that are not clients. */
const RESERVED_NAME = /^(keyturn|oidc):/i;
const NO_IDENTITY: Identity = { issuer: '', subject: '' };

export function hasScope(scopes: readonly Scope[], needed: Scope): boolean {
  return scopes.includes(needed) || (needed === 'read' && scopes.includes('admin'));
}

export function checkScopes(names: readonly string[]): Scope[] {
  const unknown = names.find((name) => !SCOPES.includes(name as Scope));
  if (unknown !== undefined) throw invalid(`scope ${quote(unknown)} is unknown; use ${SCOPES.join(', ')}`);
  if (names.length === 0) throw invalid(`scopes must name at least one of ${SCOPES.join(', ')}`);
  return [...new Set(names as Scope[])];
}

function checkCertificateName(name: string): void {
  const isDnsOrUri = /^[\w.*-]+$|^(?!DNS:|URI:)[a-zA-Z][a-zA-Z\d+.-]*:[\x21-\x7e]+$/.test(name);
  if (isDnsOrUri && name.length <= 1024) return;
  throw invalid(
    'certificate_name must be a URI or DNS name as a certificate holds it: ' +
      'up to 1,024 ASCII characters, no spaces, and no CN=, DNS: or URI: in front',
  );
}

/** Checks a profile. `before` is the client as it stands, if it exists. */
export function checkProfile(profile: ClientProfile, now: number, before?: Client): void {
  const { name, policy, expiresAt, certificateName, identity } = profile;
  checkIdentifier('name', name, 128);
  if (RESERVED_NAME.test(name)) throw invalid('name must not start with "keyturn:" or "oidc:"');
  // A client is addressed by its id or its name, as one segment of a path.
  if (isUuid(name) || /^\.\.?$/.test(name)) throw invalid('name must not be a UUID, "." or ".."');
  checkScopes(profile.scopes);
  // A policy from before some rule must not keep its client from being demoted or given an expiry.
  if (policy && policy !== before?.policy) checkPolicy(policy);
  if (expiresAt !== null && expiresAt !== before?.expiresAt && expiresAt <= now) {
    throw invalid('expires_at is in the past; to stop a client now, delete it');
  }
  if (certificateName !== null) checkCertificateName(certificateName);
  if (identity) checkIdentity(identity);
}

export function changeClient(
  client: Client,
  { policy, identity, ...rest }: ProfileChange,
  now: number,
): Client {
  const limits =
    policy === undefined ? client.policy : policy && { ...NO_LIMITS, ...client.policy, ...policy };
  const workload =
    identity === undefined
      ? client.identity
      : identity && { ...NO_IDENTITY, ...client.identity, ...identity };
  const changed = { ...client, ...rest, policy: limits, identity: workload, updatedAt: now };
  checkProfile(changed, now, client);
  return changed;
}

export function isExpired(client: Client, now: number): boolean {
  return client.expiresAt !== null && client.expiresAt <= now;
}

/** Why a client must not be served, if it has a limit that only a later version knows. */
export function refusalOfClient({ name, policy, identity }: Client): string | undefined {
  const unknown = unknownMemberOf(policy, NO_LIMITS) ?? unknownMemberOf(identity, NO_IDENTITY);
  return unknown === undefined ? undefined : notUnderstood(`client ${quote(name)}`, unknown);
}
