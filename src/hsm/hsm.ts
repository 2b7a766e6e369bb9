import type { KeySpec } from '../core/algorithms.js';
import type { PublicKey } from '../core/jwk.js';
import type { Log } from '../core/log.js';
import { Bindings } from './bindings.js';
import { Dispatcher, type Waiter } from './dispatcher.js';
import type { HsmOptions } from './options.js';
import type { Fault, FoundPair, HsmKey, ObjectName, PairSummary, TokenInfo } from './protocol.js';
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

/** The names under which Keyturn generates the key with this UUID. The label fits a YubiHSM's 40 bytes. */
export function objectNameFor(id: string): ObjectName {
  const objectId = id.replaceAll('-', '');
  return { objectId, objectLabel: `keyturn-${objectId}` };
}

/** A PKCS#11 token. Apart from `start`, whatever fails does so with a KeyturnError. */
export class Hsm {
  private readonly supervisor: Supervisor;
  private readonly bindings: Bindings;
  private readonly dispatcher: Dispatcher;

  constructor(
    readonly options: HsmOptions,
    log: Log,
  ) {
    this.supervisor = new Supervisor(options, log);
    this.bindings = new Bindings(this.supervisor, log);
    this.dispatcher = new Dispatcher(this.supervisor, this.bindings, options);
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

  onChange(listener: () => void): void {
    this.supervisor.onChange(listener);
  }

  /** Resolves after the first attempt to connect, with its fault if it failed. More follow until `close`. */
  async start(): Promise<Fault | undefined> {
    const fault = await this.supervisor.start();
    await this.bindings.checkNeeded();
    return fault;
  }

  /** Names the keys to check after each reconnect, and to keep looking for if they are missing. */
  need(keys: readonly HsmKey[]): void {
    this.bindings.need(keys);
  }

  problemWith(key: HsmKey): string | undefined {
    return this.bindings.problemWith(key);
  }

  /** Has the key sign, and verifies the signature under its public key. */
  prove(key: HsmKey): Promise<void> {
    return this.bindings.prove(key);
  }

  /** Returns the signature in base64url. A key that is missing or different is a `failed_precondition`. */
  sign(key: HsmKey, input: string, waiter: Waiter): Promise<string> {
    return this.dispatcher.sign(key, input, waiter);
  }

  /** After a failure, objects of that name may exist. */
  async generate({ algorithm, rsaBits }: KeySpec, name: ObjectName): Promise<PublicKey> {
    return (await this.supervisor.manage('generate', { algorithm, rsaBits, ...name })).result;
  }

  async inspect(name: Partial<ObjectName>): Promise<FoundPair> {
    return (await this.supervisor.manage('inspect', name)).result;
  }

  async list(): Promise<PairSummary[]> {
    return (await this.supervisor.manage('list', null)).result;
  }

  /** Returns whether a private key had that name. Fails if one has the id under another label. */
  async destroy({ objectId, objectLabel }: ObjectName): Promise<boolean> {
    return (await this.supervisor.manage('destroy', { objectId, objectLabel })).result;
  }

  /** Starts a new host process, and waits for as long as one connection may take. */
  restart(reason: string): Promise<void> {
    return this.supervisor.restart(reason);
  }

  /** Calls that are in the token get `patience` milliseconds to end. */
  close(patience = this.options.timeout): Promise<void> {
    return this.supervisor.close(patience);
  }
}
