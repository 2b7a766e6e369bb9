import { failedPrecondition } from '../errors.js';
import { quote } from '../text.js';
import { isExpired, type Client } from './clients.js';

/** What this process takes in place of a credential. */
export interface WaysIn {
  readonly certificates: boolean;
  readonly workloadIssuer?: string | undefined;
}

export const CREDENTIALS_ONLY: WaysIn = { certificates: false };

function canCall({ credentialHash, certificateName, identity }: Client, ways: WaysIn): boolean {
  return (
    credentialHash !== null ||
    (ways.certificates && certificateName !== null) ||
    (identity !== null && identity.issuer === ways.workloadIssuer)
  );
}

/** Refuses a change that would lock every admin out, now or later. `after` is absent for a deletion. */
export async function checkAdminRemains(
  before: Client,
  after: Client | undefined,
  ways: WaysIn,
  store: { now: number; clients(): Promise<Client[]> },
): Promise<void> {
  const adminUntil = (client: Client): number =>
    client.scopes.includes('admin') && !isExpired(client, store.now) ? (client.expiresAt ?? Infinity) : 0;
  const lasts = (client: Client): boolean => adminUntil(client) >= adminUntil(before);
  if (adminUntil(before) === 0) return;
  if (after && lasts(after) && (canCall(after, ways) || !canCall(before, ways))) return;

  const others = (await store.clients()).filter(
    (client) => client.id !== before.id && adminUntil(client) > 0,
  );
  const heirs = others.filter(lasts);
  if (heirs.some((heir) => canCall(heir, ways))) return;
  const [shutOut] = heirs;
  const [kind, cure] = shutOut
    ? [' that can call', `${quote(shutOut.name)} has no way in that is set up here, so give it a credential`]
    : [others.length > 0 ? ' that does not expire sooner' : '', 'create another admin'];
  throw failedPrecondition(
    `client ${quote(before.name)} is the last admin${kind}, so it cannot be deleted, demoted or made to expire; ${cure} first`,
  );
}
