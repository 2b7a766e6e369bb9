import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { backoff } from '../core/backoff.js';
import { KeyturnError, messageOf, unavailable } from '../core/errors.js';
import type { Log } from '../core/log.js';
import { Breaker } from './breaker.js';
import type { Channel } from './channel.js';
import { HostProcess } from './host-process.js';
import { linksOpenSsl } from './links-openssl.js';
import type { HsmOptions } from './options.js';
import {
  Fault,
  type Args,
  type FaultData,
  type ManagerOperations,
  type Result,
  type TokenInfo,
} from './protocol.js';

export const HSM_STATES = [
  'starting',
  'ready',
  'recovering',
  'unavailable',
  'pin_rejected',
  'closed',
] as const;
export type HsmState = (typeof HSM_STATES)[number];

/** A session that signs, and the channel to its thread. */
export interface Signer {
  channel: Channel;
  session: string;
  /** Sent, and not yet answered. */
  frames: number;
}

/** One login's worth of sessions. Handles mean nothing outside the link that gave them. */
export interface Link {
  manager: Channel;
  signers: Signer[];
  sessions: number;
  since: number;
}

/** The token is well, but would not do this. */
export class Refusal extends KeyturnError {
  constructor(readonly data: FaultData) {
    super(data.code ?? 'failed_precondition', data.message);
  }
}

/** How long calls wait for a recovery before they fail fast. */
const HOLD_MS = 2000;
/** A link that fails sooner than this after a recovery takes the next step of recovery. */
const SETTLED_MS = 3000;
/** Lets a login under way finish: SoftHSM rewrites the token's file in place. */
const LOGIN_WAIT_MS = 2000;
const NO_ANSWER_YET = 'it has not answered yet';
const PING_MS = 1000;
const RESTART_PAUSE_MS = 15 * 60_000;
/** For a key generation, and for a listing, which is several calls for each key. */
const LONG_TIMEOUTS = 24;

/** Keeps a link to the token: reopens the sessions, then restarts the host process, with back-off. */
export class Supervisor extends EventEmitter<{ change: [] }> {
  state: HsmState = 'starting';
  link: Link | undefined;
  token: TokenInfo | undefined;
  restarts = 0;
  readonly breaker = new Breaker();
  private reason = NO_ANSWER_YET;
  private host: HostProcess | undefined;
  /** Undefined until the module's file has been read. */
  private bindDeeply: boolean | undefined;
  private attempts = 0;
  private connecting: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private readonly closing = new AbortController();
  private noRestartUntil = 0;
  private readonly pins: Pick<Args<'connect'>, 'rejectedPins' | 'acceptedPin' | 'salt'> = {
    rejectedPins: [],
    acceptedPin: undefined,
    salt: randomUUID(),
  };

  constructor(
    private readonly options: HsmOptions,
    private readonly log: Log,
  ) {
    super();
    // Each call that waits for a link listens.
    this.setMaxListeners(0);
  }

  /** Whether calls should wait for the link rather than fail. */
  get holding(): boolean {
    return this.state === 'starting' || this.state === 'recovering';
  }

  get refusal(): KeyturnError {
    return unavailable(`the token is unavailable: ${this.reason}`);
  }

  /** A connection is many calls, and waits for the process to start. */
  private get connectTimeout(): number {
    return 2 * this.options.timeout + 3000;
  }

  /** Resolves after the first attempt, with its fault if it failed. More attempts follow until `close`. */
  start(): Promise<Fault | undefined> {
    return new Promise((resolve) => {
      this.enter('starting', this.reason);
      this.connecting = this.connectUntilReady(resolve);
    });
  }

  /** Reports that a link failed. Only the first report counts. */
  lose(link: Link, reason: string, restart = false): void {
    if (link !== this.link) return;
    if (performance.now() - link.since > SETTLED_MS) this.attempts = 0;
    if (restart) this.attempts ||= 1;
    this.enter('recovering', reason);
    this.connecting = this.connectUntilReady();
  }

  /** Runs an operation of the manager, through one recovery if it can be repeated. Rejects with a KeyturnError. */
  async manage<Op extends keyof ManagerOperations>(
    operation: Op,
    args: Args<Op>,
    { mayRestart = false } = {},
  ): Promise<{ link: Link; result: Result<Op> }> {
    const makesKey = operation === 'generate' || operation === 'importKey';
    const timeout = this.options.timeout * (makesKey || operation === 'list' ? LONG_TIMEOUTS : 1);
    for (let last = makesKey; ; last = true) {
      while (this.holding) await once(this, 'change');
      this.breaker.check(operation, args);
      const { link } = this;
      if (!link) throw this.refusal;
      try {
        const result = await link.manager.call(operation, args, timeout);
        this.breaker.succeeded(operation, args, link);
        return { link, result };
      } catch (error) {
        const { kind, message, restartMayCure } = (error as Fault).data;
        if (kind === 'refused') {
          this.breaker.answered(operation, args);
          if (mayRestart && restartMayCure && performance.now() >= this.noRestartUntil)
            return this.afterRestart(message, () => this.manage(operation, args));
          throw new Refusal((error as Fault).data);
        }
        // The breaker spaces out a task's attempts, so the next link need not wait as well.
        if (this.breaker.lost(operation, args, link, message)) this.attempts = Math.min(this.attempts, 1);
        this.lose(link, message);
        if (last || kind === 'hung') throw unavailable(`${message}; Keyturn is reconnecting, so try again`);
      }
    }
  }

  async close(timeout: number): Promise<void> {
    const connecting = !this.link;
    this.closing.abort();
    this.enter('closed', 'Keyturn is stopping');
    // A connection that hangs is not waited out: the host's end fails it.
    if (connecting) await this.host?.stop(LOGIN_WAIT_MS);
    await this.connecting;
    await this.host?.stop(timeout);
  }

  /** A restart holds up signing, so after one that did not help there is none for a while. */
  private async afterRestart<T>(cause: string, work: () => Promise<T>): Promise<T> {
    this.noRestartUntil = performance.now() + RESTART_PAUSE_MS;
    if (this.link)
      this.lose(this.link, `${cause}; restarting the module to free the keys that it holds`, true);
    await Promise.race([this.connecting, sleep(this.connectTimeout, undefined, { ref: false })]);
    const result = await work();
    this.noRestartUntil = 0;
    return result;
  }

  private enter(state: HsmState, reason: string, link?: Link): void {
    if (this.state === 'closed') return;
    const news = state !== this.state || reason !== this.reason;
    [this.state, this.reason, this.link] = [state, reason, link];
    clearTimeout(this.timer);
    if (link) {
      this.timer = setInterval(() => {
        this.ping(link);
      }, PING_MS);
      this.log.info('hsm.ready', {
        label: this.token?.label,
        sessions: link.sessions,
        host_pid: this.host?.pid,
      });
    } else if (this.holding) {
      this.timer = setTimeout(() => {
        this.enter('unavailable', reason);
      }, HOLD_MS);
    }
    if (state === 'closed') this.log.info('hsm.closed');
    // A slow start fails calls fast, but is no error until it has timed out.
    else if (news && reason === NO_ANSWER_YET) this.log.info('hsm.starting', { message: reason });
    else if (news && !link)
      this.log[state === 'recovering' ? 'warn' : 'error'](`hsm.${state}`, { message: reason });
    this.emit('change');
  }

  private ping(link: Link): void {
    if (link.manager.pending > 0) return;
    link.manager.call('ping', null, this.options.timeout).catch((fault: unknown) => {
      this.lose(link, messageOf(fault));
    });
  }

  private async connectUntilReady(tried?: (fault: Fault | undefined) => void): Promise<void> {
    const { signal } = this.closing;
    for (let barredLogins = 0; ;) {
      // A key generation has far longer than signing can wait. What a killed one leaves is swept up.
      await this.host?.idle(this.options.timeout);
      const reopening = this.attempts === 0 && this.host?.alive === true;
      const pause = Math.max(
        backoff(Math.max(0, this.attempts++ - 1), 100, 3000),
        backoff(barredLogins, 2000, 60_000),
      );
      if (!reopening) await this.host?.stop();
      if (pause > 0) await sleep(pause, undefined, { signal }).catch(() => undefined);
      if (signal.aborted) break;
      try {
        const link = await this.connect();
        // The first connection is no recovery, so the next fault starts at the first step.
        if (tried && this.restarts === 0) this.attempts = 0;
        this.enter('ready', '', link);
        break;
      } catch (error) {
        const fault =
          error instanceof Fault ? error : new Fault({ kind: 'connection', message: messageOf(error) });
        const { kind, message, rejectedPin, barred } = fault.data;
        barredLogins = barred ? barredLogins + 1 : 0;
        if (rejectedPin && !this.pins.rejectedPins.includes(rejectedPin))
          this.pins.rejectedPins.push(rejectedPin);
        if (kind === 'pin') this.enter('pin_rejected', message);
        else if (!reopening) this.enter('unavailable', message);
        tried?.(fault);
      }
    }
    tried?.(undefined);
  }

  private async connect(): Promise<Link> {
    try {
      return await this.logIn();
    } catch (error) {
      // Bound deeply, a module that writes to C++'s standard streams crashes.
      if (!this.bindDeeply || this.token || !this.host?.crashed || this.state === 'closed') throw error;
      this.bindDeeply = false;
      return this.logIn();
    }
  }

  private async logIn(): Promise<Link> {
    const { uri, pin, parameters, env = {}, aroundLogin } = this.options;
    if (!this.host?.alive) {
      if (this.host) this.restarts++;
      this.host = new HostProcess(uri.modulePath, this.options.sessions, env, (fault) => {
        if (this.link) this.lose(this.link, fault.message);
      });
    }
    const { manager, signerChannels } = this.host;
    const timeout = this.connectTimeout;
    this.bindDeeply ??= await linksOpenSsl(uri.modulePath);
    const args = {
      uri,
      pin,
      parameters,
      sessions: this.options.sessions,
      parentPid: process.pid,
      bindDeeply: this.bindDeeply,
      ...this.pins,
    };
    const logIn = (): Promise<Result<'connect'>> => manager.call('connect', args, timeout);
    const { token, sessions, acceptedPin } = await (aroundLogin?.(logIn) ?? logIn());
    this.pins.acceptedPin = acceptedPin ?? this.pins.acceptedPin;
    const [own = '', ...others] = sessions;
    const signers = others.map((session, at) => ({
      session,
      channel: signerChannels[at] ?? manager,
      frames: 0,
    }));
    this.token = token;
    if (signers.length === 0) signers.push({ session: own, channel: manager, frames: 0 });
    return { manager, signers, sessions: sessions.length, since: performance.now() };
  }
}
