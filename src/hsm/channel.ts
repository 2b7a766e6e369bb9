import type { Duplex } from 'node:stream';
import { Fault, type Args, type Operation, type Reply, type Result } from './protocol.js';

interface Call<Answer> {
  /** In milliseconds, from when the thread gets to the call. */
  timeout: number;
  resolve(answer: Answer): void;
  reject(fault: Fault): void;
}

/** The line to one thread of the host, which answers calls in order. */
export class Channel {
  private readonly calls: Call<unknown>[] = [];
  private readonly awaitingIdle: (() => void)[] = [];
  private timer: NodeJS.Timeout | undefined;
  private timeout: number | undefined;
  private partial = '';
  private broken: Fault | undefined;

  constructor(
    private readonly socket: Duplex,
    private readonly onHang: (fault: Fault) => void,
    /** Runs before the first call. */
    private prepare?: () => void,
  ) {
    socket.setEncoding('utf8');
    socket.on('data', (text: string) => this.receive(text));
    // The host's exit follows, and says more.
    socket.on('error', () => undefined);
  }

  get pending(): number {
    return this.calls.length;
  }

  /** Rejects with a Fault. */
  call<Op extends Operation>(operation: Op, args: Args<Op>, timeout: number): Promise<Result<Op>> {
    return new Promise((resolve, reject) => this.send(operation, args, { timeout, resolve, reject }));
  }

  /** As `call`, without the cost of a promise. */
  send<Op extends Operation>(operation: Op, args: Args<Op>, call: Call<Result<Op>>): void {
    if (this.broken) {
      call.reject(this.broken);
      return;
    }
    const { prepare } = this;
    this.prepare = undefined;
    prepare?.();
    if (this.calls.push(call) === 1) this.watchFirst();
    this.socket.write(`${JSON.stringify([operation, args])}\n`);
  }

  async idle(): Promise<void> {
    while (this.pending > 0) await new Promise<void>((resolve) => this.awaitingIdle.push(resolve));
  }

  break(fault: Fault): void {
    this.broken ??= fault;
    clearTimeout(this.timer);
    this.socket.destroy();
    for (const call of this.calls.splice(0)) call.reject(this.broken);
    this.watchFirst();
  }

  private receive(text: string): void {
    const lines = (this.partial + text).split('\n');
    this.partial = lines.pop() ?? '';
    for (const line of lines) {
      const reply = JSON.parse(line) as Reply;
      const call = this.calls.shift();
      if ('fault' in reply) call?.reject(new Fault(reply.fault));
      else call?.resolve(reply.result);
    }
    if (lines.length > 0) this.watchFirst();
  }

  /** The timer runs on while no call waits, since moving it costs less than making another. */
  private watchFirst(): void {
    const call = this.calls[0];
    if (!call) {
      while (this.awaitingIdle.length > 0) this.awaitingIdle.pop()?.();
    } else if (call.timeout === this.timeout) {
      this.timer?.refresh();
    } else {
      clearTimeout(this.timer);
      this.timeout = call.timeout;
      // If it was this process that stalled, the answer is waiting, and is read before an immediate runs.
      this.timer = setTimeout(() => setImmediate(this.expire, this.calls[0]), call.timeout);
    }
  }

  private readonly expire = (call: Call<unknown> | undefined): void => {
    if (!call || this.calls[0] !== call) return;
    const message = `the token did not answer within ${call.timeout / 1000}s`;
    this.calls.shift()?.reject(new Fault({ kind: 'hung', message }));
    this.onHang(new Fault({ kind: 'connection', message }));
  };
}
