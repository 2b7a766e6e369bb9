import { sql, type RawBuilder } from 'kysely';
import type { Author, Change } from '../core/audit.js';
import type { Client } from '../core/callers/clients.js';
import { withHeartbeat } from '../core/keys/heartbeats.js';
import type { KeySet } from '../core/keys/model.js';
import { fieldsOf, type Reach, type Selection } from '../core/ledger/entry.js';
import { redactJson } from '../core/secrets.js';
import { snakeCase } from '../core/text.js';
import { needsFinishedUpgrade } from '../core/upgrade.js';
import type { KnownClients } from './known-clients.js';
import { addRevocation } from './ledger/revocations.js';
import { FORMAT } from './migrations/index.js';
import { Reader, type Changes } from './reader.js';
import { clientToRow, keyToRow, newMembersOf, setToRow } from './rows.js';
import type { Database, Intent, Tables } from './schema.js';
import { screenClient, screenSet } from './screen.js';

/** Safe because writers take turns. */
function nextSeq(table: keyof Tables): RawBuilder<number> {
  return sql`(select coalesce(max(seq), 0) + 1 from ${sql.table(snakeCase(table))})`;
}

/** The queries that write. No other transaction writes while this one is open. */
export class Transaction extends Reader {
  constructor(
    db: Database,
    known: KnownClients,
    readonly revision: number,
    private readonly features: number,
    readonly now: number,
    private readonly history: () => Promise<string>,
  ) {
    super(db, known);
  }

  /** Nobody has seen this transaction's revision, unless the database has gone back in time. */
  override changesSince(since: number): Promise<Changes> {
    return super.changesSince(since < this.revision ? since : -1);
  }

  /** `before` is absent for a new set. */
  async saveSet(before: KeySet | undefined, after: KeySet): Promise<void> {
    if (after === before) return;
    const { db } = this;
    this.refuseUntilUpgraded(newMembersOf('settings', after.settings).map(snakeCase)[0]);
    screenSet(before, after);
    const set = setToRow(after, this.revision);
    if (before) await db.updateTable('keySets').set(set).where('id', '=', set.id).execute();
    else
      await db
        .insertInto('keySets')
        .values({ ...set, seq: nextSeq('keySets') })
        .execute();

    const untouched = new Set(before?.keys);
    const changed = after.keys.filter((key) => !untouched.has(key));
    // The old active key steps down first, as the constraint holds after every statement.
    changed.sort((a, b) => Number(a.state === 'active') - Number(b.state === 'active'));
    for (const key of changed) {
      const row = keyToRow(key, set.id);
      if (before?.keys.some(({ id }) => id === key.id)) {
        await db.updateTable('signingKeys').set(row).where('id', '=', key.id).execute();
      } else {
        await db
          .insertInto('signingKeys')
          .values({ ...row, seq: nextSeq('signingKeys') })
          .execute();
      }
    }
  }

  /** `before` is absent for a new client, `after` for a deleted one. */
  async saveClient(before: Client | undefined, after: Client | undefined): Promise<void> {
    const { db } = this;
    if (after) screenClient(before, after);
    const [limit] = newMembersOf('policy', after?.policy ?? {});
    this.refuseUntilUpgraded(limit && `policy.${snakeCase(limit)}`);
    if (before && after) {
      await db.updateTable('clients').set(clientToRow(after)).where('id', '=', before.id).execute();
    } else if (before) {
      await db.deleteFrom('clients').where('id', '=', before.id).execute();
    } else if (after) {
      await db
        .insertInto('clients')
        .values({ ...clientToRow(after), seq: nextSeq('clients') })
        .execute();
    }
    await db.updateTable('keyturnState').set({ clientsRevision: this.revision }).execute();
  }

  async record({ actor, reason, requestId }: Author, changes: Change[]): Promise<void> {
    for (const change of changes) {
      const { details, ...texts } = redactJson({ actor, reason, requestId, ...change });
      const row = { ...texts, details: JSON.stringify(details), createdAt: this.now };
      await this.db
        .insertInto('auditEvents')
        .values({ ...row, seq: nextSeq('auditEvents') })
        .execute();
    }
  }

  async revokeJwts(selection: Selection): Promise<Reach> {
    if (fieldsOf(selection).length > 1)
      this.refuseUntilUpgraded('a revocation by several of jti, sub and client');
    await this.db.updateTable('keyturnState').set({ revocationRevision: this.revision }).execute();
    return addRevocation(this.db, selection, this.now, this.revision);
  }

  async addIntent(intent: Omit<Intent, 'history'>): Promise<void> {
    await this.db
      .insertInto('keyIntents')
      .values({ ...intent, history: await this.history() })
      .execute();
  }

  /** Whether the intent may have ended in a key, by a commit that a fail-over or a restore has lost. */
  async mayHaveLostEndOf({ abandonedAt, history }: Intent): Promise<boolean> {
    return abandonedAt === null && history !== (await this.history());
  }

  /** Ends an intent in a key. Returns false if it was abandoned first. */
  async fulfilIntent(id: string): Promise<boolean> {
    const query = this.db.deleteFrom('keyIntents').where('id', '=', id).where('abandonedAt', 'is', null);
    return (await query.executeTakeFirstOrThrow()).numDeletedRows > 0n;
  }

  /** Makes sure that an intent never ends in a key. Returns false if it already has. */
  async abandonIntent(id: string): Promise<boolean> {
    const query = this.db.updateTable('keyIntents').set({ abandonedAt: this.now }).where('id', '=', id);
    return (await query.executeTakeFirstOrThrow()).numUpdatedRows > 0n;
  }

  async removeIntent(id: string): Promise<void> {
    await this.db.deleteFrom('keyIntents').where('id', '=', id).execute();
  }

  async declareStaleness(longestStaleness: number): Promise<void> {
    const before = await this.state();
    const peakStaleness = Math.max(before.peakStaleness ?? 0, before.longestStaleness ?? 0);
    await this.db.updateTable('keyturnState').set({ longestStaleness, peakStaleness }).execute();
  }

  /** Notes that the JWKS is served now. */
  async addHeartbeat(): Promise<void> {
    const heartbeatGaps = JSON.stringify(withHeartbeat((await this.shared()).heartbeatGaps, this.now));
    await this.db.updateTable('keyturnState').set({ heartbeatGaps }).execute();
  }

  async rememberToken(knownToken: string): Promise<void> {
    await this.db.updateTable('keyturnState').set({ knownToken }).execute();
  }

  /** `feature` is something that a replica of the format before would not enforce, if there is any. */
  private refuseUntilUpgraded(feature: string | undefined): void {
    if (feature !== undefined && this.features < FORMAT) throw needsFinishedUpgrade(feature);
  }
}
