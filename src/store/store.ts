import type { Clock } from '../core/clock.js';
import { unavailable } from '../core/errors.js';
import type { Asker, Backend, Purpose } from './backend.js';
import { KnownClients } from './known-clients.js';
import { LedgerThread } from './ledger/link.js';
import { JwtReader } from './ledger/search.js';
import type { OpenOptions } from './open.js';
import { Reader, noChanges, type Changes } from './reader.js';
import { ReplicaTable } from './replicas.js';
import type { Database } from './schema.js';
import { Transaction } from './transaction.js';
import { WriteLock } from './sqlite/write-lock.js';
import { newerFormat } from './upgrade/format.js';
import { openUpgraded } from './upgrade/prepare.js';

// This folder holds all SQL: the tables, their formats and upgrades, and what differs between SQLite and PostgreSQL. It
// may use only `core`. It keeps what it is given, and the rules of keys and clients are not its business.

/** Keyturn's metadata. An outage fails a call with `unavailable`. */
export class Store {
  readonly clock: Clock;
  readonly replicas: ReplicaTable;
  /** Whether replicas on other machines may share the database. */
  readonly shared: boolean;
  readonly ledger: LedgerThread;
  private readonly known = new KnownClients();
  private readonly writeLock: WriteLock;
  /** Set while the database has a format that this version does not know. */
  private tooNew: string | undefined;

  private constructor(
    private readonly backend: Backend,
    location: string,
  ) {
    this.clock = backend.clock;
    this.replicas = new ReplicaTable(backend);
    this.shared = backend.dialect === 'postgres';
    this.writeLock = new WriteLock(!this.shared);
    this.ledger = new LedgerThread(location, this.writeLock);
  }

  /** `location` is a file path or a postgres:// URL. Brings the schema up to date. */
  static async open(location: string, options?: OpenOptions): Promise<Store> {
    return new Store(await openUpgraded(location, options), location);
  }

  /** Why the database in use is no longer the one that was opened, if that has been noticed. */
  get lost(): string | undefined {
    const { lost, name } = this.backend;
    return this.tooNew ?? (lost && `the database ${name} is lost: ${lost}`);
  }

  /** For a few rows that an index finds. */
  read<T>(work: (reader: Reader) => Promise<T>, purpose: Purpose = 'lookups'): Promise<T> {
    return this.guarded(this.backend.snapshot((db) => work(new Reader(db, this.known)), purpose));
  }

  /** For lists and searches, whose cost a caller chooses. They delay neither changes nor signing. */
  report<T>(asker: Asker, work: (reader: Reader) => Promise<T>): Promise<T> {
    return asker.inTurn('reports', () => this.read(work, 'reports'));
  }

  /** As `report`, on the ledger. */
  reportJwts<T>(asker: Asker, work: (reader: JwtReader) => Promise<T>): Promise<T> {
    const { backend } = this;
    const read = (): Promise<T> =>
      backend.snapshot((db) => work(new JwtReader(db, backend.dialect)), 'reports');
    return asker.inTurn('reports', () => this.guarded(read()));
  }

  /** Writers take turns, across processes. `work` must wait for nothing but its own queries. */
  write<T>(work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const change = async (db: Database): Promise<T> => {
      await this.backend.readClock?.(db);
      const { version, ...state } = await db
        .updateTable('keyturnState')
        .set((eb) => ({ revision: eb('revision', '+', 1) }))
        .returningAll()
        .returning((eb) => eb.selectFrom('keyturnSchema').select('version').as('version'))
        .executeTakeFirstOrThrow();
      this.checkFormat(version ?? Infinity);
      return work(new Transaction(db, this.known, state, this.backend));
    };
    return this.guarded(this.writeLock.take('changes', () => this.backend.exclusive(change)));
  }

  /** As `Reader.changesSince`, and sets the clock. */
  async poll(since: number): Promise<Changes> {
    const { revision, version } = await this.guarded(this.backend.readHead());
    this.checkFormat(version);
    if (revision === since) return noChanges(since);
    return this.read((reader) => reader.changesSince(since), 'follower');
  }

  listen(onWrite: () => void): void {
    this.backend.listen?.(onWrite);
  }

  withLoginLock<T>(logIn: () => Promise<T>): Promise<T> {
    return this.backend.withLoginLock?.(logIn) ?? logIn();
  }

  async close(): Promise<void> {
    await this.ledger.close();
    await this.backend.close();
  }

  private checkFormat(version: number): void {
    this.tooNew = newerFormat(this.backend.name, version);
    if (this.tooNew) throw unavailable(this.tooNew);
  }

  private async guarded<T>(work: Promise<T>): Promise<T> {
    try {
      return await work;
    } catch (error) {
      const outage = this.backend.explain(error);
      throw outage ? unavailable(`the database is unavailable: ${outage.message}`) : error;
    }
  }
}
