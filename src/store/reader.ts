import { sql, type SelectQueryBuilder } from 'kysely';
import type { AuditEvent } from '../core/audit.js';
import type { Client } from '../core/callers/clients.js';
import type { Gaps } from '../core/keys/heartbeats.js';
import type { Page, PageRequest } from '../core/paging.js';
import {
  PUBLISHED_STATES,
  type Key,
  type KeySet,
  type KeyState,
  type SetWithoutKeys,
} from '../core/keys/model.js';
import { KnownClients } from './known-clients.js';
import { listEvents, page, type EventFilter } from './lists.js';
import { FORMAT } from './migrations/index.js';
import { perPageFor } from './page-weight.js';
import { clientFromRow, keyFromRow, setFromRow } from './rows.js';
import type { Database, Intent, StateRow, Tables } from './schema.js';

/** What has changed since a revision. */
export interface Changes {
  revision: number;
  /** Whether `sets` holds every set, as at the first reading or after the database went back in time. */
  complete: boolean;
  sets: KeySet[];
  /** Every client, if any has changed. */
  clients: Client[] | undefined;
  /** If anything has changed. */
  shared?: Shared;
}

/** What holds for all replicas. */
export interface Shared {
  /** The longest `--max-staleness` that one has declared, or 0. */
  longestStaleness: number;
  /** Of the last revocation of JWTs, or 0. */
  revocationRevision: number;
  upgradeFinished: boolean;
  heartbeatGaps: Gaps;
}

export function sharedIn(state: StateRow): Shared {
  return {
    longestStaleness: state.longestStaleness ?? 0,
    revocationRevision: state.revocationRevision ?? 0,
    upgradeFinished: state.features >= FORMAT,
    heartbeatGaps: JSON.parse(state.heartbeatGaps ?? '[]') as Gaps,
  };
}

export function noChanges(revision: number): Changes {
  return { revision, complete: false, sets: [], clients: undefined };
}

export interface KeyFilter {
  kid?: string | undefined;
  state?: KeyState | undefined;
}

type Sets = SelectQueryBuilder<Tables, 'keySets', object>;

/** The queries that only read. All of one Reader's see the same state. */
export class Reader {
  constructor(
    protected readonly db: Database,
    private readonly known = new KnownClients(),
  ) {}

  state(): Promise<StateRow> {
    return this.db.selectFrom('keyturnState').selectAll().executeTakeFirstOrThrow();
  }

  /** `since` is -1 for a first reading. */
  async changesSince(since: number): Promise<Changes> {
    const state = await this.state();
    const { revision, clientsRevision } = state;
    if (revision === since) return noChanges(revision);
    const from = revision < since ? -1 : since;
    const sets = this.db.selectFrom('keySets').where('revision', '>', from);
    return {
      revision,
      complete: from < 0,
      sets: await this.withKeys(sets),
      clients: clientsRevision > from ? await this.clients() : undefined,
      shared: sharedIn(state),
    };
  }

  /** The set may have been deleted. */
  async keySet(setId: string): Promise<KeySet> {
    const [set] = await this.withKeys(this.db.selectFrom('keySets').where('id', '=', setId));
    if (!set) throw new Error(`there is no key set with the id ${setId}`);
    return set;
  }

  /** It may have been deleted. */
  async lastSetNamed(name: string): Promise<SetWithoutKeys | undefined> {
    const named = this.db.selectFrom('keySets').selectAll().where('name', '=', name);
    const row = await named.orderBy('seq', 'desc').limit(1).executeTakeFirst();
    return row && setFromRow(row);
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

  clients(): Promise<Client[]> {
    return this.known.read(this.db);
  }

  intents(): Promise<Intent[]> {
    return this.db.selectFrom('keyIntents').selectAll().execute();
  }

  async listKeys(keySetId: string, filter: KeyFilter, request: PageRequest<string>): Promise<Page<Key>> {
    const query = this.db.selectFrom('signingKeys').where((eb) => eb.and({ keySetId, ...filter }));
    // A key shows its chain twice, in its JWK and as PEM.
    const weighed = query.select(sql<number>`2 * octet_length(certificate)`.as('weight'));
    const heaviest = weighed
      .where('certificate', 'is not', null)
      .orderBy('weight', 'desc')
      .limit(request.perPage);
    const perPage = perPageFor(
      (await heaviest.execute()).map(({ weight }) => weight),
      request.perPage,
    );
    return page(query, { ...request, perPage }, keyFromRow);
  }

  listSets(request: PageRequest<string>): Promise<Page<SetWithoutKeys>> {
    return page(this.db.selectFrom('keySets').where('deletedAt', 'is', null), request, setFromRow);
  }

  listClients(filter: { name?: string | undefined }, asked: PageRequest<string>): Promise<Page<Client>> {
    const perPage = filter.name === undefined ? perPageFor(this.known.weights, asked.perPage) : asked.perPage;
    const query = this.db.selectFrom('clients').where((eb) => eb.and(filter));
    return page(query, { ...asked, perPage }, clientFromRow);
  }

  listEvents(filter: EventFilter, request: PageRequest<string>): Promise<Page<AuditEvent>> {
    return listEvents(this.db, filter, request);
  }

  /** In two queries, however many they are. */
  private async withKeys(sets: Sets): Promise<KeySet[]> {
    const rows = await sets.selectAll().execute();
    if (rows.length === 0) return [];
    const keys = await this.db
      .selectFrom('signingKeys')
      .selectAll()
      .where('keySetId', 'in', sets.select('id'))
      .where('destroyedAt', 'is', null)
      .where((eb) => eb.or([eb('adopted', '=', 0), eb('state', 'in', PUBLISHED_STATES)]))
      .execute();
    // Sorted here, or SQLite would walk an index of all rows to save itself the sort.
    const bySeq = (a: { seq: number }, b: { seq: number }): number => a.seq - b.seq;
    const byId = new Map(rows.sort(bySeq).map((row) => [row.id, { ...setFromRow(row), keys: [] as Key[] }]));
    for (const key of keys.sort(bySeq)) byId.get(key.keySetId)?.keys.push(keyFromRow(key));
    return [...byId.values()];
  }
}
