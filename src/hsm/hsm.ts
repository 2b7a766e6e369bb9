// The token, as the rest of Keyturn sees it. This folder starts the host process, sends it work and recovers from its
// faults. It never loads the PKCS#11 module itself, knows nothing of callers or the database, and imports only core.
import type { KeySpec } from '../core/keys/algorithms.js';
import type { Log } from '../core/log.js';
import { Semaphore } from '../core/semaphore.js';
import { KeyHandles } from './key-handles.js';
import { Dispatcher, type Waiter } from './dispatcher.js';
import type { HsmOptions } from './options.js';
import type {
  Args,
  Fault,
  FoundPair,
  HsmKey,
  Imported,
  ImportArgs,
  ManagerOperations,
  NewPair,
  ObjectName,
  PairSummary,
  Result,
  TokenInfo,
} from './protocol.js';
import { Supervisor, type HsmState } from './supervisor.js';

export interface HsmStatus {
  state: HsmState;
  /** Why the token cannot be used, unless it is ready. */
  problem: string | undefined;
  token: TokenInfo | undefined;
  sessions: number;
  restarts: number;
  queueDepth: number;
}

/** The name that Keyturn asks for when it generates the key with this UUID. The label fits a YubiHSM's 40 bytes. */
export function objectNameFor(id: string): ObjectName {
  const objectId = id.replaceAll('-', '');
  return { objectId, objectLabel: `keyturn-${objectId}` };
}

/** A PKCS#11 token. Apart from `start`, whatever fails does so with a KeyturnError. */
export class Hsm {
  private readonly supervisor: Supervisor;
  private readonly handles: KeyHandles;
  private readonly dispatcher: Dispatcher;
  /** The manager thread answers in order, so work that callers can pile up waits here, where a new key can pass it. */
  private readonly managerSlots = new Semaphore(4);

  constructor(
    readonly options: HsmOptions,
    log: Log,
  ) {
    this.supervisor = new Supervisor(options, log);
    this.handles = new KeyHandles(this.supervisor, log);
    this.dispatcher = new Dispatcher(this.supervisor, this.handles, options);
  }

  get status(): HsmStatus {
    const { state, token, link, restarts } = this.supervisor;
    const problem = link ? undefined : this.supervisor.refusal.message;
    return {
      state,
      problem,
      token,
      sessions: link?.sessions ?? 0,
      restarts,
      queueDepth: this.dispatcher.depth,
    };
  }

  get backlog(): number {
    return this.dispatcher.backlog;
  }

  onChange(listener: () => void): void {
    this.supervisor.on('change', listener);
  }

  /** Resolves after the first attempt to connect, with its fault if it failed. More follow until `close`. */
  async start(): Promise<Fault | undefined> {
    const fault = await this.supervisor.start();
    await this.handles.checkNeeded();
    return fault;
  }

  /** Names the keys to check after each reconnect, and to keep looking for if they are missing. */
  need(keys: readonly HsmKey[]): void {
    this.handles.need(keys);
  }

  problemWith(key: HsmKey): string | undefined {
    return this.handles.problemWith(key);
  }

  /** Has the key sign, and verifies the signature under its public key. */
  prove(key: HsmKey): Promise<void> {
    return this.managerSlots.run(() => this.proveFirst(key));
  }

  /** As `prove`, ahead of the work that waits. For a key that a set may be unable to sign without. */
  proveFirst(key: HsmKey): Promise<void> {
    return this.handles.prove(key, { mayRestart: true });
  }

  /** Returns the signature in base64url. A key that is missing or different is a `failed_precondition`. */
  sign(key: HsmKey, input: string, waiter: Waiter): Promise<string> {
    return this.dispatcher.sign(key, input, waiter);
  }

  /** After a failure, call `discard`. */
  generate({ algorithm, rsaBits }: KeySpec, name: ObjectName): Promise<NewPair> {
    return this.manage('generate', { algorithm, rsaBits, ...name });
  }

  /** It is never repeated. After a failure other than a `failed_precondition`, the key may be in the token. */
  async importKey(args: ImportArgs): Promise<Imported> {
    return (await this.supervisor.manage('importKey', args)).result;
  }

  inspect(name: Partial<ObjectName>): Promise<FoundPair> {
    return this.managerSlots.run(() => this.manage('inspect', name));
  }

  list(name: Partial<ObjectName> = {}): Promise<PairSummary[]> {
    return this.managerSlots.run(() => this.manage('list', name));
  }

  /** Returns whether a private key had that name. Fails if one has the id under another label. */
  destroy({ objectId, objectLabel }: ObjectName): Promise<boolean> {
    return this.managerSlots.run(() => this.manage('destroy', { objectId, objectLabel }));
  }

  /** Destroys whatever a generation that asked for this name has made. Returns whether there was anything. */
  discard(asked: ObjectName): Promise<boolean> {
    return this.managerSlots.run(() => this.manage('discard', asked));
  }

  /** Calls that are in the token get `timeout` milliseconds to end. */
  close(timeout = this.options.timeout): Promise<void> {
    return this.supervisor.close(timeout);
  }

  private async manage<Op extends keyof ManagerOperations>(
    operation: Op,
    args: Args<Op>,
  ): Promise<Result<Op>> {
    return (await this.supervisor.manage(operation, args, { mayRestart: true })).result;
  }
}
