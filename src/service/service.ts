import type { AlgorithmName } from '../core/algorithms.js';
import { ConfigError, conflict, messageOf } from '../core/errors.js';
import type { Log } from '../core/log.js';
import { pendingKeys, publishedKeys, type Key, type KeySet, type Ring } from '../core/ring.js';
import { quote } from '../core/text.js';
import { successor } from '../core/timing.js';
import { Hsm } from '../hsm/hsm.js';
import type { HsmOptions } from '../hsm/options.js';
import type { Store } from '../store/store.js';
import { Clients } from './clients.js';
import { Editor } from './editor.js';
import { KeyMaker } from './key-maker.js';
import { Keyring } from './keyring.js';
import { Keys } from './keys.js';
import { Metrics } from './metrics.js';
import type { Rpc } from './rpc.js';
import { clientRpcs } from './rpcs/clients.js';
import { keySetRpcs } from './rpcs/key-sets.js';
import { checkKubernetesAlgorithm, checkKubernetesSet, kubernetesRpcs } from './rpcs/kubernetes.js';
import { auditRpcs, statusRpcs } from './rpcs/reports.js';
import { signingKeyRpcs } from './rpcs/signing-keys.js';
import { Scheduler } from './scheduler.js';
import { Signer } from './signer.js';
import { Sweeper } from './sweeper.js';

export interface ServiceOptions {
  hsm: HsmOptions;
  /** In milliseconds. Counts for PostgreSQL alone. */
  maxStaleness: number;
  /** The set that signs for Kubernetes, if one does. */
  kubernetesKeySet?: string | undefined;
}

/** Keyturn without its listeners. */
export class Service {
  readonly hsm: Hsm;
  readonly keyring: Keyring;
  readonly editor: Editor;
  readonly scheduler: Scheduler;
  readonly keys: Keys;
  readonly clients: Clients;
  readonly signer: Signer;
  readonly metrics: Metrics;
  readonly rpcs: Rpc[];
  readonly kubernetesRpcs: Rpc[];
  /** Set when the process begins to stop, so that it turns unready first. */
  stopping = false;
  /** The ids of keys that Activate did not find in this replica's token. */
  private readonly sought = new Set<string>();

  constructor(
    readonly store: Store,
    private readonly options: ServiceOptions,
    readonly log: Log,
  ) {
    const hsm = (this.hsm = new Hsm({ ...options.hsm, aroundLogin: (logIn) => store.takeTurn(logIn) }, log));
    const keyring = (this.keyring = new Keyring(store, options.maxStaleness, log));
    const editor = (this.editor = new Editor(keyring, log));
    const sweeper = new Sweeper(store, keyring, hsm, log);
    const maker = new KeyMaker(store, editor, hsm, sweeper);
    const scheduler = (this.scheduler = new Scheduler(keyring, editor, maker, sweeper, hsm, log));
    const checkUsable = (setName: string, algorithm: AlgorithmName): void =>
      this.checkUsable(setName, algorithm);
    const lookFor = (id: string): void => {
      this.sought.add(id);
      this.needKeys();
    };
    this.keys = new Keys({ lookFor, store, keyring, editor, maker, scheduler, hsm, checkUsable });
    this.clients = new Clients(editor);
    this.metrics = new Metrics(keyring, hsm, () => this.problems.length === 0);
    this.signer = new Signer(keyring, hsm, this.metrics, log);
    this.rpcs = [signingKeyRpcs, keySetRpcs, clientRpcs, auditRpcs, statusRpcs].flatMap((rpcsOf) =>
      rpcsOf(this),
    );
    this.kubernetesRpcs =
      options.kubernetesKeySet === undefined ? [] : kubernetesRpcs(this, options.kubernetesKeySet);
    keyring.onChange(() => this.needKeys());
  }

  /** Why the service is not ready, a sentence each. */
  get problems(): string[] {
    const tokenProblem = this.hsm.status.problem;
    const keyProblems = this.keyring.liveViews().map(({ ring, active }) => {
      const problem = active && !tokenProblem && this.hsm.problemWith(active);
      return problem && `the active key of key set ${quote(ring.set.name)} cannot sign: ${problem}`;
    });
    const all = [this.stopping && 'Keyturn is stopping', tokenProblem, this.keyring.problem, ...keyProblems];
    return all.filter((problem) => typeof problem === 'string');
  }

  /** Reads the store. */
  async load(): Promise<void> {
    await this.keyring.catchUp();
    const { kubernetesKeySet } = this.options;
    if (kubernetesKeySet === undefined) return;
    try {
      const { ring, active } = this.keyring.get(kubernetesKeySet);
      checkKubernetesSet(ring.set);
      // A pending key may take over without being asked for.
      for (const key of [active ?? [], pendingKeys(ring)].flat())
        checkKubernetesAlgorithm(kubernetesKeySet, key.algorithm);
    } catch (error) {
      throw new ConfigError(`--kubernetes-key-set: ${messageOf(error)}`);
    }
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
    this.keyring.follow();
    this.scheduler.start();
  }

  /** Closes the token and the store. */
  async close(): Promise<void> {
    // The scheduler may be in a key generation, which ends when the token is closed under it.
    const timer = setTimeout(() => void this.hsm.close(0), this.hsm.options.timeout);
    await Promise.all([this.scheduler.stop(), this.keyring.stop()]);
    clearTimeout(timer);
    await this.hsm.close();
    await this.store.close();
  }

  /** Refuses settings that this token, or Kubernetes, could not follow. `before` is absent for a new set. */
  checkSettings(set: KeySet, before?: KeySet): void {
    if (set.name === this.options.kubernetesKeySet) checkKubernetesSet(set);
    if (set.settings.algorithm !== before?.settings.algorithm)
      this.checkUsable(set.name, set.settings.algorithm);
  }

  private checkUsable(setName: string, algorithm: AlgorithmName): void {
    if (setName === this.options.kubernetesKeySet) checkKubernetesAlgorithm(setName, algorithm);
    const known = this.hsm.status.token?.algorithms;
    if (known && !known.includes(algorithm)) {
      throw conflict(
        `the token cannot sign with ${algorithm}; it offers ${known.join(', ') || 'no JWS algorithm'}`,
      );
    }
  }

  /** A replica's token may show another's keys late, so it looks for each one that is waiting to sign. */
  private needKeys(): void {
    const waiting = (ring: Ring): Key | Key[] =>
      this.store.shared
        ? publishedKeys(ring).filter(
            ({ id, state }) => state === 'pending' || (state === 'retired' && this.sought.has(id)),
          )
        : (successor(ring) ?? []);
    this.hsm.need(
      this.keyring.liveViews().flatMap(({ ring, active }) => [active ?? [], waiting(ring)].flat()),
    );
  }
}
