import { spawn, type ChildProcess } from 'node:child_process';
import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Channel } from './channel.js';
import { FIRST_FD, Fault } from './protocol.js';

// By way of dist/, so that this also holds when the tests run the source.
const ENTRY = fileURLToPath(new URL('../../dist/hsm/host/main.js', import.meta.url));
/** The host turns the optimising compiler on when it needs it. */
const NODE_FLAGS = ['--no-opt'];
const CLOSE_MS = 1000;
/** A thread's start is no call to the token, and has a time-out of its own. */
const THREAD_START_MS = 30_000;
/** For loading code. Each session has two more: one reads, and one signs. */
const SPARE_POOL_THREADS = 4;
const closed = (): Fault => new Fault({ kind: 'connection', message: 'the token was closed' });

/** The vendor's variables pass; ours, which may hold secrets, and those that load code into Node do not. */
function environment(extra: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(([name]) => !/^(KEYTURN_|NODE_|PG)/.test(name));
  return { ...Object.fromEntries(kept), ...extra };
}

/** The child process that loads the module, with a channel for each session. */
export class HostProcess {
  readonly manager: Channel;
  readonly signerChannels: Channel[];
  alive = true;
  private readonly child: ChildProcess;
  private readonly exited: Promise<unknown>;

  constructor(
    modulePath: string,
    sessions: number,
    env: NodeJS.ProcessEnv,
    private readonly onEnd: (fault: Fault) => void,
  ) {
    // A module may print anything, the PIN included, so its output goes nowhere.
    const stdio = ['pipe', 'ignore', 'ignore', ...Array<'pipe'>(sessions).fill('pipe')] as const;
    this.child = spawn(process.execPath, [...NODE_FLAGS, ENTRY, String(sessions), modulePath], {
      stdio: [...stdio],
      env: environment({ ...env, UV_THREADPOOL_SIZE: String(2 * sessions + SPARE_POOL_THREADS) }),
    });
    this.exited = new Promise<void>((resolve) => {
      const ended = (how: string): void => {
        this.kill(new Fault({ kind: 'connection', message: `the PKCS#11 host process ${how}` }));
        resolve();
      };
      this.child.on('exit', (code, signal) => {
        ended(`ended with ${signal ?? `exit code ${String(code)}`}`);
      });
      this.child.on('error', (error) => {
        ended(`could not start: ${error.message}`);
      });
    });
    // The host's exit follows, and says more.
    this.child.stdin?.on('error', () => undefined);
    const channel = (index: number, prepare?: () => void): Channel =>
      new Channel(this.child.stdio[FIRST_FD + index] as Duplex, (fault) => this.kill(fault), prepare);
    const signerChannel = (index: number): Channel => {
      const line = channel(index, () => {
        this.child.stdin?.write(Uint8Array.of(index));
        line.call('ready', null, THREAD_START_MS).catch((fault: unknown) => this.kill(fault as Fault));
      });
      return line;
    };
    this.manager = channel(0);
    this.signerChannels = Array.from({ length: sessions - 1 }, (_, index) => signerChannel(index + 1));
  }

  get crashed(): boolean {
    return ![null, 'SIGKILL'].includes(this.child.signalCode);
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** Waits for the calls under way, and kills the process if they take more than `timeout` milliseconds. */
  async idle(timeout?: number): Promise<void> {
    const timer = timeout === undefined ? undefined : setTimeout(() => this.kill(closed()), timeout);
    await Promise.all([this.manager, ...this.signerChannels].map((channel) => channel.idle()));
    clearTimeout(timer);
  }

  /** Lets the calls under way finish, for at most `timeout` milliseconds, closes the token and ends the process. */
  async stop(timeout?: number): Promise<void> {
    await this.idle(timeout);
    await this.manager.call('close', null, CLOSE_MS).catch(() => undefined);
    this.kill(closed());
    // A process stuck in a driver may not die, and must not hold up its successor.
    await Promise.race([this.exited, sleep(CLOSE_MS, undefined, { ref: false })]);
  }

  private kill(fault: Fault): void {
    if (!this.alive) return;
    this.alive = false;
    this.child.kill('SIGKILL');
    // Undefined only if the constructor failed, for want of file descriptors.
    if ((this.manager as Channel | undefined) === undefined) return;
    for (const channel of [this.manager, ...this.signerChannels]) channel.break(fault);
    this.onEnd(fault);
  }
}
