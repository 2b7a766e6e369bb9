import type { Client } from '../core/callers/clients.js';
import { weightOfClient } from './page-weight.js';
import { clientFromRow } from './rows.js';
import type { Database } from './schema.js';

/** Each is a parameter of the query. */
const MOST_BY_ID = 1000;

/**
 * The clients as last read. The database gives a row a new random stamp at each update, whoever makes it, so an id and
 * a stamp stand for one content even across a fail-over. A client that has not changed stays the same object.
 */
export class KnownClients {
  private byId = new Map<string, { stamp: number | null; client: Client; weight: number }>();

  /** Without asking the database. */
  get weights(): number[] {
    return [...this.byId.values()].map(({ weight }) => weight);
  }

  /** Every client, oldest first. `db` must show one state throughout. */
  async read(db: Database): Promise<Client[]> {
    const stamps = await db.selectFrom('clients').select(['id', 'stamp']).orderBy('seq').execute();
    const known = new Map(this.byId);
    const stale = new Set(
      stamps.filter(({ id, stamp }) => known.get(id)?.stamp !== stamp).map(({ id }) => id),
    );
    if (stale.size > 0) {
      const all = db.selectFrom('clients').selectAll();
      for (const row of await (stale.size > MOST_BY_ID ? all : all.where('id', 'in', [...stale])).execute()) {
        if (!stale.has(row.id)) continue;
        const client = clientFromRow(row);
        known.set(row.id, { stamp: row.stamp, client, weight: weightOfClient(row, client) });
      }
    }
    const entries = stamps.flatMap(({ id }) => known.get(id) ?? []);
    this.byId = new Map(entries.map((entry) => [entry.client.id, entry]));
    return entries.map(({ client }) => client);
  }
}
