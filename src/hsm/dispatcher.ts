import { KeyturnError, invalid, unavailable } from '../core/errors.js';
import { FairQueue } from '../core/fair-queue.js';
import type { KeyHandle, KeyHandles } from './key-handles.js';
import { FEWEST_JOBS, FrameSizer } from './frame-sizer.js';
import type { HsmOptions } from './options.js';
import type { Fault, FaultData, Frame, FrameResult, HsmKey } from './protocol.js';
import type { Link, Signer, Supervisor } from './supervisor.js';

/** Who waits for a signature. */
export interface Waiter {
  /** Waiters of one flow share one turn. */
  flow: string;
  /** Why the signature is no longer wanted, if it is not. */
  gone(): KeyturnError | undefined;
}

interface Job {
  key: HsmKey;
  input: string;
  waiter: Waiter;
  faults: number;
  resolve(signature: string): void;
  reject(error: unknown): void;
}

interface Sent {
  job: Job;
  handle: KeyHandle;
}

/** A second frame keeps a thread busy while the answer to its first travels. */
const FRAMES_IN_FLIGHT = 2;
/** Of signing input. A frame is written in one go, by the thread that serves everyone. */
const FRAME_LENGTH = 128 * 1024;
/** One for each step of recovery. */
const RETRIES = 3;

/** Queues signatures, and feeds them to the signing threads in frames. */
export class Dispatcher {
  private readonly queue = new FairQueue<Job>();
  private readonly sizer = new FrameSizer();
  /** Jobs that wait for their key to be found. */
  private parked = 0;
  /** Jobs in frames that have not been answered. */
  private travelling = 0;
  private scheduled = false;
  private awaitingManager = false;
  private readonly full: KeyturnError;

  constructor(
    private readonly supervisor: Supervisor,
    private readonly handles: KeyHandles,
    private readonly options: HsmOptions,
  ) {
    const message = `the queue of ${options.maxQueue} signatures is full; retry later`;
    this.full = new KeyturnError('resource_exhausted', message, 1);
    supervisor.onChange(() => {
      this.schedule();
    });
  }

  get depth(): number {
    return this.queue.size + this.parked;
  }

  /** The signatures that no session has begun, here or in the host process. */
  get backlog(): number {
    return this.depth + Math.max(0, this.travelling - (this.supervisor.link?.sessions ?? 0));
  }

  sign(key: HsmKey, input: string, waiter: Waiter): Promise<string> {
    if (!this.supervisor.link && !this.supervisor.holding) return Promise.reject(this.supervisor.refusal);
    if (this.depth >= this.options.maxQueue) {
      const evicted = this.queue.evictFor(waiter.flow);
      if (!evicted) return Promise.reject(this.full);
      evicted.reject(this.full);
    }
    this.sizer.saw(waiter.flow);
    return new Promise((resolve, reject) => {
      this.queue.push(waiter.flow, { key, input, waiter, faults: 0, resolve, reject });
      if (this.queue.size >= FEWEST_JOBS) this.feedIdleSigner();
      this.schedule();
    });
  }

  private feedIdleSigner(): void {
    const { link } = this.supervisor;
    const signer = link?.signers.find(({ channel }) => channel.pending === 0);
    if (link && signer) this.send(link, signer, this.fillFrame(link, this.queue.size));
  }

  /** Waits for the end of this turn of the event loop, so that requests read together travel together. */
  private schedule(): void {
    if (this.scheduled || this.queue.size === 0) return;
    this.scheduled = true;
    setImmediate(() => {
      this.scheduled = false;
      this.dispatch();
    });
  }

  private dispatch(): void {
    const { link, holding } = this.supervisor;
    if (!link) {
      while (!holding && this.queue.size > 0) this.queue.take()?.reject(this.supervisor.refusal);
      return;
    }
    for (let busy = 0; busy < FRAMES_IN_FLIGHT; busy++) {
      const signers = link.signers.filter(({ channel }) => channel.pending === busy);
      signers.forEach((signer, index) => {
        this.send(link, signer, this.fillFrame(link, Math.ceil(this.queue.size / (signers.length - index))));
      });
    }
    // A session shared with the manager may be taken by its calls, whose end is not reported here.
    if (this.queue.size > 0 && link.sessions === 1 && !this.awaitingManager) {
      this.awaitingManager = true;
      void link.manager.idle().then(() => {
        this.awaitingManager = false;
        this.schedule();
      });
    }
  }

  private fillFrame({ signers }: Link, share: number): Sent[] {
    const sent: Sent[] = [];
    const [queued, { travelling }] = [this.queue.size, this];
    const even = (queued + travelling) / (signers.length * FRAMES_IN_FLIGHT);
    const hasRoom = this.sizer.plan({ queued, share, even, travelling });
    for (let cost = 0, length = 0; length < FRAME_LENGTH && hasRoom(sent.length, cost);) {
      const job = this.queue.take();
      if (!job) break;
      const gone = job.waiter.gone();
      const handle = this.handles.get(job.key);
      if (gone) job.reject(gone);
      else if (!handle) void this.park(job);
      else {
        sent.push({ job, handle });
        cost += handle.cost;
        length += job.input.length;
      }
    }
    return sent;
  }

  private async park(job: Job): Promise<void> {
    this.parked++;
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        // The search may be in line behind a key generation, which has far longer than signing can wait.
        const busy = (): void => reject(unavailable('the token is too busy to find the key; try again'));
        timer = setTimeout(busy, this.options.timeout);
        this.handles.find(job.key).then(resolve, reject);
      });
      this.queue.putBack(job.waiter.flow, job);
      this.schedule();
    } catch (error) {
      job.reject(error);
    } finally {
      clearTimeout(timer);
      this.parked--;
    }
  }

  private send(link: Link, { channel, session }: Signer, sent: Sent[]): void {
    if (sent.length === 0) return;
    const frame: Frame = { session, verifyAll: this.options.verifyAll, keys: [], jobs: [] };
    for (const { job, handle } of sent) {
      const known = frame.keys.indexOf(handle.key);
      frame.jobs.push([known < 0 ? frame.keys.push(handle.key) - 1 : known, job.input]);
    }
    this.travelling += sent.length;
    channel.call('sign', frame, this.options.timeout).then(
      (result) => {
        this.travelling -= sent.length;
        this.settle(link, sent, result);
      },
      (fault: unknown) => {
        this.travelling -= sent.length;
        // Any job of the frame may be the one that took the host down.
        for (const each of sent.reverse()) this.retry(link, each, (fault as Fault).data);
        this.schedule();
      },
    );
  }

  private settle(link: Link, sent: Sent[], { signatures, milliseconds, fault }: FrameResult): void {
    const [next, ...rest] = sent.slice(signatures.length);
    for (const { job } of rest.reverse()) this.queue.putBack(job.waiter.flow, job);
    if (next && fault?.code === 'invalid_argument') next.job.reject(invalid(fault.message));
    else if (next && fault) this.retry(link, next, fault);
    else if (next) this.queue.putBack(next.job.waiter.flow, next.job);

    signatures.forEach((signature, index) => {
      const { job, handle } = sent[index] as Sent;
      job.resolve(signature);
      handle.cost += (milliseconds / signatures.length - handle.cost) / 8;
    });
    this.schedule();
  }

  /** A key's fault is first met by finding the key again; anything else, or one that stays, by a new link. */
  private retry(link: Link, { job, handle }: Sent, { kind, message }: FaultData): void {
    if (kind === 'refused') this.handles.drop(handle, message);
    if (kind !== 'refused' || job.faults === RETRIES - 1) this.supervisor.lose(link, message);
    if (kind === 'hung' || job.faults++ >= RETRIES) job.reject(unavailable(`${message}; try again`));
    else this.queue.putBack(job.waiter.flow, job);
  }
}
