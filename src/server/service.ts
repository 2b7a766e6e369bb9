import { Accounts } from '../admission/account.js';
import { Clients } from '../callers/clients.js';
import { Directory } from '../callers/directory.js';
import type { WaysIn } from '../core/callers/last-admin.js';
import { ConfigError } from '../core/errors.js';
import type { SigningLog } from '../core/log.js';
import { UNFINISHED_UPGRADE } from '../core/upgrade.js';
import { Hsm } from '../hsm/hsm.js';
import type { HsmOptions } from '../hsm/options.js';
import { Intents } from '../keys/intents.js';
import { NeededKeys } from '../keys/needed-keys.js';
import { Scheduler } from '../keys/scheduler.js';
import { Suitability } from '../keys/suitability.js';
import { Pruner } from '../ledger/pruner.js';
import { Verifier } from '../ledger/verifier.js';
import { LedgerWriter } from '../ledger/writer.js';
import { Metrics } from '../operations/metrics.js';
import { Readiness } from '../operations/readiness.js';
import { clientRpcs } from '../rpcs/clients.js';
import { keySetRpcs } from '../rpcs/key-sets.js';
import { ledgerRpcs } from '../rpcs/ledger.js';
import type { Parts } from '../rpcs/parts.js';
import { auditRpcs, statusRpcs } from '../rpcs/reports.js';
import type { Rpc } from '../admission/gate.js';
import { signingKeyRpcs } from '../rpcs/signing-keys.js';
import { clientWindowFor } from '../signing/batch.js';
import { Release } from '../signing/release.js';
import { Signer } from '../signing/signer.js';
import { Editor } from '../state/editor.js';
import { Follower } from '../state/follower.js';
import { Mirror } from '../state/mirror.js';
import { Registration } from '../state/registration.js';
import type { Store } from '../store/store.js';

export interface ServiceOptions {
  hsm: HsmOptions;
  /** In milliseconds. Counts for PostgreSQL alone. */
  maxStaleness: number;
  waysIn?: WaysIn | undefined;
  /** The set that signs for Kubernetes, if one does. */
  kubernetesKeySet?: string | undefined;
}

/** Keyturn without its listeners. */
export class Service implements Parts {
  readonly hsm: Hsm;
  readonly mirror: Mirror;
  readonly editor: Editor;
  readonly directory: Directory;
  readonly accounts: Accounts;
  readonly clients: Clients;
  readonly intents: Intents;
  readonly needed: NeededKeys;
  readonly scheduler: Scheduler;
  readonly suitability: Suitability;
  readonly readiness: Readiness;
  readonly metrics: Metrics;
  readonly signer: Signer;
  readonly release: Release;
  readonly verifier: Verifier;
  readonly registration: Registration;
  readonly rpcs: Rpc[];
  private readonly background: { start(): void; stop(): Promise<void> }[];

  constructor(
    readonly store: Store,
    readonly options: ServiceOptions,
    readonly log: SigningLog,
  ) {
    // A part is given the whole service, so it must come after those that its constructor uses.
    this.hsm = new Hsm({ ...options.hsm, aroundLogin: (logIn) => store.withLoginLock(logIn) }, log);
    const mirror = (this.mirror = new Mirror(store, options.maxStaleness, log));
    this.editor = new Editor(mirror, log);
    this.registration = new Registration(this);
    this.directory = new Directory(mirror);
    this.clients = new Clients(this.editor, options.waysIn);
    this.accounts = new Accounts(clientWindowFor(options.hsm));

    this.intents = new Intents(this);
    this.scheduler = new Scheduler(this);
    this.suitability = new Suitability(this.hsm, options.kubernetesKeySet);
    this.needed = new NeededKeys(this);

    this.readiness = new Readiness(this);
    this.metrics = new Metrics(mirror, this.hsm, () => this.readiness.problems.length === 0);
    this.release = new Release(mirror, new LedgerWriter(this), this.metrics, log);
    this.signer = new Signer(this);
    this.verifier = new Verifier(this);
    // Ahead of the first JWT, which would wait for it.
    mirror.on('sets', () => {
      if (mirror.liveViews().some(({ set }) => set.settings.recordJwts)) store.ledger.start();
    });
    this.background = [new Follower(this), this.registration, this.scheduler, new Pruner(this)];
    this.rpcs = [signingKeyRpcs, keySetRpcs, clientRpcs, ledgerRpcs, auditRpcs, statusRpcs].flatMap(
      (rpcsOf) => rpcsOf(this),
    );
  }

  /** Reads the store. */
  async load(): Promise<void> {
    await this.mirror.catchUp();
    if (!this.mirror.shared.upgradeFinished)
      this.log.warn('upgrade.unfinished', { message: UNFINISHED_UPGRADE });
    this.suitability.watchKubernetesSet(this.mirror, this.log);
  }

  /** Resolves after the first attempt on the token. Rejects if the set-up is at fault; an outage is waited out. */
  async connect(): Promise<void> {
    const { knownToken } = await this.store.read((reader) => reader.state());
    const token = JSON.stringify(this.options.hsm.uri.attributes);
    const fault = (await this.hsm.start())?.data;
    // A label that has worked with this database is no typing error: its token is away.
    if (
      fault?.kind === 'config' ||
      fault?.kind === 'pin' ||
      (fault?.kind === 'label' && token !== knownToken)
    ) {
      throw new ConfigError(fault.message);
    }
    if (fault || token === knownToken) return;
    await this.store.write((transaction) => transaction.rememberToken(token)).catch(() => undefined);
  }

  /** Starts following the store and the clock. Keys count as published from here on, so the JWKS must be served. */
  run(): void {
    for (const job of this.background) job.start();
  }

  /** Closes the token and the store. */
  async close(): Promise<void> {
    // The scheduler may be in a key generation, which ends when the token is closed under it.
    const timer = setTimeout(() => void this.hsm.close(0), this.hsm.options.timeout);
    await Promise.all(this.background.map((job) => job.stop()));
    clearTimeout(timer);
    await this.hsm.close();
    await this.store.close();
  }
}
