import {
  SqliteDialect,
  SqliteDriver,
  type CompiledQuery,
  type DatabaseConnection,
  type Dialect,
  type QueryResult,
  type SqliteDialectConfig,
} from 'kysely';
import { Thread } from '../../threads/thread.js';

/** A thread takes over 10 MB, and little time to start again. */
const IDLE_MS = 5000;
/** Kysely's own classes lend their SQL, and never open the file. */
const NO_FILE = {} as SqliteDialectConfig;

/** If its thread dies within a transaction, the next one has none to commit, so no torn report gets out. */
class Connection extends Thread<typeof import('./report-thread.js')> implements DatabaseConnection {
  async executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    return { rows: (await this.call('query', sql, parameters)) as Row[] };
  }

  streamQuery(): never {
    throw new Error('a report cannot stream');
  }
}

/** Opens a connection when none is free, so its user sets the limit. */
class Pool extends SqliteDriver {
  private readonly all = new Set<Connection>();
  private readonly free: Connection[] = [];

  constructor(private readonly path: string) {
    super(NO_FILE);
  }

  override acquireConnection(): Promise<Connection> {
    const connection =
      this.free.pop() ??
      new Connection('store/sqlite/report-thread.js', { workerData: this.path, idleMs: IDLE_MS });
    this.all.add(connection);
    connection.hold();
    return Promise.resolve(connection);
  }

  override releaseConnection(connection?: Connection): Promise<void> {
    connection?.release();
    if (connection) this.free.push(connection);
    return Promise.resolve();
  }

  override async destroy(): Promise<void> {
    await Promise.all([...this.all].map((connection) => connection.close()));
  }
}

/** Reads a SQLite file on other threads, since its driver holds the one that calls it. */
export function threadedSqlite(path: string): Dialect {
  return Object.assign(new SqliteDialect(NO_FILE), { createDriver: () => new Pool(path) });
}
