import { KeyturnError, invalid, unavailable } from '../core/errors.js';
import { FairQueue } from '../core/fair-queue.js';
import type { KeyHandle, KeyHandles } from './key-handles.js';
import { FEWEST_JOBS, FrameSizer } from './frame-sizer.js';
import type { HsmOptions } from './options.js';
import type { BoundKey, FaultData, Frame, FrameResult, HsmKey } from './protocol.js';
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
  /** The one that its latest frame named. */
  handle: KeyHandle | undefined;
  faults: number;
  resolve(signature: string): void;
  reject(error: unknown): void;
}

type SentJob = Job & { handle: KeyHandle };

/** A second frame keeps a thread busy while the answer to its first travels. */
const FRAMES_IN_FLIGHT = 2;
/** Of signing input. A frame is written in one go, by the thread that serves everyone. */
const FRAME_LENGTH = 128 * 1024;
/** One for each step of recovery. */
const RETRIES = 3;

const isIdle = ({ frames }: Signer): boolean => frames === 0;

/** Queues signatures, and feeds them to the signing threads in frames. */
export class Dispatcher {
  private readonly queue = new FairQueue<Job>();
  private readonly sizer = new FrameSizer();
  /** Jobs that wait for their key to be found. */
  private parked = 0;
  /** Jobs in frames that have not been answered. */
  private inFlight = 0;
  private scheduled = false;
  private readonly full: KeyturnError;

  constructor(
    private readonly supervisor: Supervisor,
    private readonly handles: KeyHandles,
    private readonly options: HsmOptions,
  ) {
    const message = `the queue of ${options.maxQueue} signatures is full; retry later`;
    this.full = new KeyturnError('resource_exhausted', message, 1);
    supervisor.on('change', () => this.schedule());
  }

  get depth(): number {
    return this.queue.size + this.parked;
  }

  /** The signatures that no session has begun, here or in the host process. */
  get backlog(): number {
    return this.depth + Math.max(0, this.inFlight - (this.supervisor.link?.sessions ?? 0));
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
      this.queue.push(waiter.flow, { key, input, waiter, handle: undefined, faults: 0, resolve, reject });
      if (this.queue.size >= FEWEST_JOBS) this.feedIdleSigner();
      this.schedule();
    });
  }

  private feedIdleSigner(): void {
    const { link } = this.supervisor;
    const signer = link?.signers.find(isIdle);
    if (link && signer) this.sendFrame(link, signer, this.queue.size);
  }

  /** Waits for the end of this turn of the event loop, so that requests read together travel together. */
  private schedule(): void {
    if (this.scheduled || this.queue.size === 0) return;
    this.scheduled = true;
    setImmediate(this.dispatch);
  }

  /** Splits the queue among the idle signers, and what is left among those that have one frame. */
  private readonly dispatch = (): void => {
    this.scheduled = false;
    const { link, holding } = this.supervisor;
    if (!link) {
      while (!holding && this.queue.size > 0) this.queue.take()?.reject(this.supervisor.refusal);
      return;
    }
    for (let busy = 0; busy < FRAMES_IN_FLIGHT && this.queue.size > 0; busy++) {
      const signers = link.signers.filter(({ frames }) => frames === busy);
      let left = signers.length;
      for (const signer of signers) {
        if (this.queue.size > 0) this.sendFrame(link, signer, Math.ceil(this.queue.size / left--));
      }
    }
  };

  private sendFrame(link: Link, signer: Signer, share: number): void {
    const jobs = this.takeJobs(link, share);
    if (jobs.length === 0) return;
    const { verifyAll, timeout } = this.options;
    const keys: BoundKey[] = [];
    const keyIndexes = jobs.map(({ handle: { key } }) =>
      keys.includes(key) ? keys.indexOf(key) : keys.push(key) - 1,
    );
    const frame: Frame = {
      session: signer.session,
      verifyAll,
      keys,
      keyIndexes,
      inputs: jobs.map(({ input }) => input),
    };
    signer.frames++;
    this.inFlight += jobs.length;
    const answered = (): void => {
      signer.frames--;
      this.inFlight -= jobs.length;
      this.schedule();
    };
    signer.channel.send('sign', frame, {
      timeout,
      resolve: (result) => {
        this.settle(link, jobs, result);
        answered();
      },
      reject: ({ data }) => {
        // Any job of the frame may be the one that took the host down.
        for (const job of jobs.reverse()) this.retry(link, job, data);
        answered();
      },
    });
  }

  private takeJobs({ signers }: Link, share: number): SentJob[] {
    const jobs: SentJob[] = [];
    const { inFlight } = this;
    const queued = this.queue.size;
    const even = (queued + inFlight) / (signers.length * FRAMES_IN_FLIGHT);
    const hasRoom = this.sizer.plan({ queued, share, even, inFlight });
    for (let cost = 0, length = 0; length < FRAME_LENGTH && hasRoom(jobs.length, cost);) {
      const job = this.queue.take();
      if (!job) break;
      const gone = job.waiter.gone();
      job.handle = this.handles.get(job.key);
      if (gone) job.reject(gone);
      else if (!job.handle) void this.park(job);
      else {
        jobs.push(job as SentJob);
        cost += job.handle.cost;
        length += job.input.length;
      }
    }
    return jobs;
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

  private settle(link: Link, jobs: SentJob[], { signatures, milliseconds, fault }: FrameResult): void {
    const signed = signatures.length;
    for (let index = jobs.length - 1; index >= signed; index--) {
      const job = jobs[index] as SentJob;
      if (index > signed || !fault) this.queue.putBack(job.waiter.flow, job);
      else if (fault.code === 'invalid_argument') job.reject(invalid(fault.message));
      else this.retry(link, job, fault);
    }
    for (let index = 0; index < signed; index++) {
      const job = jobs[index] as SentJob;
      job.resolve(signatures[index] as string);
      job.handle.cost += (milliseconds / signed - job.handle.cost) / 8;
    }
  }

  /** A key's fault is first met by finding the key again; anything else, or one that stays, by a new link. */
  private retry(link: Link, job: SentJob, { kind, message }: FaultData): void {
    if (kind === 'refused') this.handles.drop(job.handle, message);
    if (kind !== 'refused' || job.faults === RETRIES - 1) this.supervisor.lose(link, message);
    if (kind === 'hung' || job.faults++ >= RETRIES) job.reject(unavailable(`${message}; try again`));
    else this.queue.putBack(job.waiter.flow, job);
  }
}
