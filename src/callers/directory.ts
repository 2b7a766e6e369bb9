import { isExpired, refusalOfClient, type Client } from '../core/callers/clients.js';
import { identityKey, type Identity } from '../core/callers/identity.js';
import { KeyturnError, denied, unauthenticated } from '../core/errors.js';
import { RateLimit } from '../core/callers/rate-limit.js';
import { memoize } from '../core/memoize.js';
import { quote, quoteSome } from '../core/text.js';
import type { Mirror } from '../state/mirror.js';
import type { Caller } from './caller.js';

const refusalOf = memoize(refusalOfClient);

/** The clients, in memory. */
export class Directory {
  private clients = new Set<Client>();
  private readonly byHash = new Map<string, Client>();
  private readonly byCertificateName = new Map<string, Client>();
  private readonly byIdentity = new Map<string, Client>();
  /** By id. */
  private readonly limits = new Map<string, RateLimit>();

  constructor(private readonly mirror: Mirror) {
    mirror.on('clients', (clients) => this.replace(clients));
  }

  get isEmpty(): boolean {
    return this.byHash.size + this.byCertificateName.size + this.byIdentity.size === 0;
  }

  /** Works only on those that have changed, since any other is the same object as before. */
  private replace(clients: Client[]): void {
    const gone = this.clients;
    this.clients = new Set(clients);
    const added = clients.filter((client) => !gone.delete(client));
    const updated = new Set(added.map(({ id }) => id));
    for (const client of gone) {
      for (const [index, key] of this.entriesOf(client)) if (key) index.delete(key);
      if (!updated.has(client.id)) this.limits.delete(client.id);
    }
    for (const client of added) {
      for (const [index, key] of this.entriesOf(client)) if (key) index.set(key, client);
    }
  }

  private entriesOf(client: Client): [Map<string, Client>, string | null][] {
    return [
      [this.byHash, client.credentialHash],
      [this.byHash, client.previousHash],
      [this.byCertificateName, client.certificateName],
      [this.byIdentity, client.identity && identityKey(client.identity)],
    ];
  }

  /** The lookup is by hash, so its timing says nothing about a credential. */
  withHash(hash: string): Client {
    const client = this.byHash.get(hash);
    if (!client)
      throw unauthenticated('the credential is not known; it is mistyped, replaced or of a deleted client');
    if (hash !== client.credentialHash && (client.previousExpiresAt ?? 0) <= this.mirror.clock.now()) {
      throw unauthenticated('the credential has been replaced, and its overlap has ended; use the new one');
    }
    return this.usable(client);
  }

  /** `names` are the URI and DNS names of a verified certificate. */
  withCertificate(names: readonly string[]): Client {
    const [client, other] = new Set(names.flatMap((name) => this.byCertificateName.get(name) ?? []));
    if (client && !other) return this.usable(client);
    const shown = quoteSome(names) || 'it has none';
    throw unauthenticated(
      client
        ? `the certificate's names (${shown}) belong to several clients; send a credential to say which`
        : `no client has a URI or DNS name of this certificate (${shown}); create one, or send a credential`,
    );
  }

  /** `identity` is that of a verified JWT. */
  withIdentity(identity: Identity): Client {
    const client = this.byIdentity.get(identityKey(identity));
    if (client) return this.usable(client);
    throw unauthenticated(`no client has the identity ${quote(identity.subject)} of this issuer; create one`);
  }

  /** Counts one JWT against the caller's rate limit, or refuses it. */
  charge({ id, policy }: Caller): void {
    if (!policy?.rateLimit) return;
    let limit = this.limits.get(id);
    if (!limit) this.limits.set(id, (limit = new RateLimit()));
    const wait = limit.take(policy.rateLimit, this.mirror.clock.monotonic());
    if (wait === 0) return;
    const message = `this client is over its rate_limit of ${policy.rateLimit} JWTs a second; retry later`;
    throw new KeyturnError('resource_exhausted', message, wait);
  }

  private usable(client: Client): Client {
    const refusal = refusalOf(client);
    if (refusal) throw denied(refusal);
    if (client.expiresAt === null || !isExpired(client, this.mirror.clock.now())) return client;
    throw unauthenticated(`client ${quote(client.name)} has expired; an admin can change its expires_at`);
  }
}
