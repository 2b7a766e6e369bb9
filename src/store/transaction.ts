import { sql, type InsertObject } from 'kysely';
import type { Author, Change } from '../core/audit.js';
import type { Client } from '../core/callers/clients.js';
import { withHeartbeat } from '../core/keys/heartbeats.js';
import type { KeySet } from '../core/keys/model.js';
import { fieldsOf, type Watermark, type Selection } from '../core/ledger/entry.js';
import { redactJson } from '../core/secrets.js';
import { snakeCase } from '../core/text.js';
import { needsFinishedUpgrade } from '../core/upgrade.js';
import type { Backend } from './backend.js';
import type { KnownClients } from './known-clients.js';
import { addRevocation } from './ledger/revocations.js';
import { Reader, sharedIn, type Changes, type Shared } from './reader.js';
import { clientToRow, keyToRow, newMembersOf, setToRow } from './rows.js';
import type { Database, Intent, StateRow, Tables } from './schema.js';
import { screenClient, screenSet } from './screen.js';

/** The queries that write. No other transaction writes while this one is open. */
export class Transaction extends Reader {
  readonly now: number;
  readonly revision: number;
  /** As it was at the start. */
  readonly shared: Shared;
  /** The audit events so far. */
  readonly recorded: [Author, Change][] = [];

  constructor(
    db: Database,
    known: KnownClients,
    /** With the revision already raised. */
    readonly atStart: StateRow,
    private readonly backend: Backend,
  ) {
    super(db, known);
    this.now = backend.clock.now();
    this.revision = atStart.revision;
    this.shared = sharedIn(atStart);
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
    else await this.append('keySets', set);

    const untouched = new Set(before?.keys);
    const changed = after.keys.filter((key) => !untouched.has(key));
    // The old active key steps down first, as the constraint holds after every statement.
    changed.sort((a, b) => Number(a.state === 'active') - Number(b.state === 'active'));
    for (const key of changed) {
      const row = keyToRow(key, set.id);
      if (before?.keys.some(({ id }) => id === key.id))
        await db.updateTable('signingKeys').set(row).where('id', '=', key.id).execute();
      else await this.append('signingKeys', row);
    }
  }

  /** `before` is absent for a new client, `after` for a deleted one. */
  async saveClient(before: Client | undefined, after: Client | undefined): Promise<void> {
    const { db } = this;
    if (after) screenClient(before, after);
    const [limit] = newMembersOf('policy', after?.policy ?? {});
    this.refuseUntilUpgraded(limit && `policy.${snakeCase(limit)}`);
    if (before && after)
      await db.updateTable('clients').set(clientToRow(after)).where('id', '=', before.id).execute();
    else if (before) await db.deleteFrom('clients').where('id', '=', before.id).execute();
    else if (after) await this.append('clients', clientToRow(after));
    await this.setState({ clientsRevision: this.revision });
  }

  async record(author: Author, changes: Change[]): Promise<void> {
    const { actor, reason, requestId } = author;
    for (const change of changes) {
      const { details, ...texts } = redactJson({ actor, reason, requestId, ...change });
      await this.append('auditEvents', { ...texts, details: JSON.stringify(details), createdAt: this.now });
      this.recorded.push([author, change]);
    }
  }

  async revokeJwts(selection: Selection): Promise<Watermark> {
    if (fieldsOf(selection).length > 1)
      this.refuseUntilUpgraded('a revocation by several of jti, sub and client');
    await this.setState({ revocationRevision: this.revision });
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

  declareStaleness(longestStaleness: number): Promise<void> {
    const peakStaleness = Math.max(this.atStart.peakStaleness ?? 0, this.shared.longestStaleness);
    return this.setState({ longestStaleness, peakStaleness });
  }

  /** Notes that the JWKS is served now. */
  addHeartbeat(): Promise<void> {
    return this.setState({
      heartbeatGaps: JSON.stringify(withHeartbeat(this.shared.heartbeatGaps, this.now)),
    });
  }

  rememberToken(knownToken: string): Promise<void> {
    return this.setState({ knownToken });
  }

  /** A restored SQLite file looks like any other, so backups leave out what depends on this. */
  private async history(): Promise<string> {
    return (await this.backend.history?.(this.db)) ?? '';
  }

  private async setState(change: Partial<StateRow>): Promise<void> {
    await this.db.updateTable('keyturnState').set(change).execute();
  }

  /** Numbers the row after the last, which is safe because writers take turns. */
  private async append<Table extends keyof Tables>(
    table: Table,
    row: Omit<Tables[Table], 'seq' | 'stamp'>,
  ): Promise<void> {
    const seq = sql`(select coalesce(max(seq), 0) + 1 from ${sql.table(snakeCase(table))})`;
    const values = { ...row, seq } as InsertObject<Tables, Table>;
    await this.db.insertInto(table).values(values).execute();
  }

  /** `feature` is something that a replica of the format before would not enforce, if there is any. */
  private refuseUntilUpgraded(feature: string | undefined): void {
    if (feature !== undefined && !this.shared.upgradeFinished) throw needsFinishedUpgrade(feature);
  }
}
