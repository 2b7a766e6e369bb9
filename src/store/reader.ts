import { sql, type SelectQueryBuilder } from 'kysely';
import type { AuditEvent } from '../core/audit.js';
import type { Client } from '../core/clients.js';
import { offsetOf, type Page, type PageRequest } from '../core/paging.js';
import { PUBLISHED_STATES, type Key, type KeySet, type KeyState, type Ring } from '../core/ring.js';
import { clientFromRow, eventFromRow, keyFromRow, setFromRow } from './rows.js';
import type { Database, Intent, KeySetRow, StateRow, Tables } from './schema.js';

/** What has changed since a revision. */
export interface Changes {
  revision: number;
  /** Whether `rings` holds every ring, as at the first reading or after the database went back in time. */
  complete: boolean;
  rings: Ring[];
  /** Every client, if any has changed. */
  clients: Client[] | undefined;
  /** If a replica has declared one, and anything has changed. */
  longestStaleness?: number | undefined;
}

export function noChanges(revision: number): Changes {
  return { revision, complete: false, rings: [], clients: undefined };
}

export interface KeyFilter {
  kid?: string | undefined;
  state?: KeyState | undefined;
}

export type EventFilter = { [Name in 'actor' | 'action' | 'target' | 'keySet']?: string | undefined } & {
  since?: number | undefined;
  until?: number | undefined;
};

/** The queries that only read. All of one Reader's see the same state. */
export class Reader {
  constructor(protected readonly db: Database) {}

  state(): Promise<StateRow> {
    return this.db.selectFrom('serviceState').selectAll().executeTakeFirstOrThrow();
  }

  /** `since` is -1 for a first reading. */
  async changesSince(since: number): Promise<Changes> {
    const { revision, clientsRevision, longestStaleness } = await this.state();
    if (revision === since) return noChanges(revision);
    const from = revision < since ? -1 : since;
    const sets = await this.db
      .selectFrom('keySets')
      .selectAll()
      .where('revision', '>', from)
      .orderBy('seq')
      .execute();
    const rings = [];
    for (const set of sets) rings.push(await this.ringOf(set));
    return {
      revision,
      complete: from < 0,
      rings,
      clients: clientsRevision > from ? await this.clients() : undefined,
      longestStaleness: longestStaleness ?? undefined,
    };
  }

  /** The set may have been deleted. */
  async ring(setId: string): Promise<Ring> {
    return this.ringOf(
      await this.db.selectFrom('keySets').selectAll().where('id', '=', setId).executeTakeFirstOrThrow(),
    );
  }

  async ringNamed(name: string): Promise<Ring | undefined> {
    const row = await this.liveSets().selectAll().where('name', '=', name).executeTakeFirst();
    return row && this.ringOf(row);
  }

  async key(
    by: 'id' | 'kid' | 'thumbprint',
    value: string,
  ): Promise<{ key: Key; setId: string } | undefined> {
    const row = await this.db.selectFrom('signingKeys').selectAll().where(by, '=', value).executeTakeFirst();
    return row && { key: keyFromRow(row), setId: row.keySetId };
  }

  async client(by: 'id' | 'name' | 'certificateName', value: string): Promise<Client | undefined> {
    const row = await this.db.selectFrom('clients').selectAll().where(by, '=', value).executeTakeFirst();
    return row && clientFromRow(row);
  }

  async clients(): Promise<Client[]> {
    return (await this.db.selectFrom('clients').selectAll().orderBy('seq').execute()).map(clientFromRow);
  }

  intents(): Promise<Intent[]> {
    return this.db.selectFrom('keyIntents').selectAll().execute();
  }

  listKeys(keySetId: string, filter: KeyFilter, request: PageRequest<string>): Promise<Page<Key>> {
    const query = this.db.selectFrom('signingKeys').where((eb) => eb.and({ keySetId, ...filter }));
    return page(query, request, keyFromRow);
  }

  listSets(request: PageRequest<string>): Promise<Page<KeySet>> {
    return page(this.liveSets(), request, setFromRow);
  }

  listClients(filter: { name?: string | undefined }, request: PageRequest<string>): Promise<Page<Client>> {
    const query = this.db.selectFrom('clients').where((eb) => eb.and(filter));
    return page(query, request, clientFromRow);
  }

  listEvents(
    { since, until, ...exact }: EventFilter,
    request: PageRequest<string>,
  ): Promise<Page<AuditEvent>> {
    let query = this.db.selectFrom('auditEvents').where((eb) => eb.and(exact));
    if (since !== undefined) query = query.where('createdAt', '>=', since);
    if (until !== undefined) query = query.where('createdAt', '<', until);
    return page(query, request, eventFromRow);
  }

  private liveSets(): SelectQueryBuilder<Tables, 'keySets', object> {
    return this.db.selectFrom('keySets').where('deletedAt', 'is', null);
  }

  private async ringOf(set: KeySetRow): Promise<Ring> {
    const keys = await this.db
      .selectFrom('signingKeys')
      .selectAll()
      .where('keySetId', '=', set.id)
      .where('destroyedAt', 'is', null)
      .where((eb) => eb.or([eb('adopted', '=', 0), eb('state', 'in', PUBLISHED_STATES)]))
      .execute();
    // Sorted here, or SQLite would walk the index of all the set's rows to save itself the sort.
    return { set: setFromRow(set), keys: keys.sort((a, b) => a.seq - b.seq).map(keyFromRow) };
  }
}

/** The request's fields have been checked against a list of columns. */
async function page<Table extends keyof Tables, Item>(
  query: SelectQueryBuilder<Tables, Table, object>,
  request: PageRequest<string>,
  fromRow: (row: Tables[Table]) => Item,
): Promise<Page<Item>> {
  const order = request.order.length > 0 ? request.order : [{ field: 'created_at', direction: 'desc' }];
  const terms = [...order, { field: 'seq', direction: order.at(-1)?.direction ?? 'desc' }].map(
    ({ field, direction }) =>
      sql`${sql.ref(field)} ${sql.raw(direction)}${sql.raw(field === 'retired_at' ? ' nulls last' : '')}`,
  );
  const counted = query.select(sql<number>`count(*)`.as('total'));
  const { total } = await counted.executeTakeFirstOrThrow();
  const sorted = query.selectAll().orderBy(sql.join(terms));
  const rows = await sorted.limit(request.perPage).offset(offsetOf(request)).execute();
  return { items: (rows as Tables[Table][]).map(fromRow), total };
}
