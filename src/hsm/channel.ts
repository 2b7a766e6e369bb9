import type { Duplex } from 'node:stream';
import { Fault, type Args, type Operation, type Reply, type Result } from './protocol.js';

interface Call {
  timeout: number;
  resolve(result: unknown): void;
  reject(fault: Fault): void;
}

/** The line to one thread of the host, which answers calls in order. */
export class Channel {
  private readonly calls: Call[] = [];
  private timer: NodeJS.Timeout | undefined;
  private partial = '';
  private broken: Fault | undefined;
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly socket: Duplex,
    private readonly onHang: (fault: Fault) => void,
    /** Runs before the first call. */
    private prepare?: () => void,
  ) {
    socket.setEncoding('utf8');
    socket.on('data', (text: string) => {
      this.receive(text);
    });
    // The host's exit follows, and says more.
    socket.on('error', () => undefined);
  }

  get pending(): number {
    return this.calls.length;
  }

  /** Rejects with a Fault. The time-out, in milliseconds, counts from when the thread gets to the call. */
  call<Op extends Operation>(operation: Op, args: Args<Op>, timeout: number): Promise<Result<Op>> {
    if (this.broken) return Promise.reject(this.broken);
    const { prepare } = this;
    this.prepare = undefined;
    prepare?.();
    const answer = new Promise<Result<Op>>((resolve, reject) => {
      if (this.calls.push({ timeout, resolve, reject }) === 1) this.watchFirst();
    });
    this.socket.write(`${JSON.stringify([operation, args])}\n`);
    this.last = answer;
    return answer;
  }

  async idle(): Promise<void> {
    while (this.pending > 0) await this.last.catch(() => undefined);
  }

  break(fault: Fault): void {
    this.broken ??= fault;
    clearTimeout(this.timer);
    this.socket.destroy();
    for (const call of this.calls.splice(0)) call.reject(this.broken);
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

  private watchFirst(): void {
    clearTimeout(this.timer);
    const [call] = this.calls;
    if (!call) return;
    const expire = (): void => {
      if (this.calls[0] !== call) return;
      const message = `the token did not answer within ${call.timeout / 1000}s`;
      this.calls.shift()?.reject(new Fault({ kind: 'hung', message }));
      this.onHang(new Fault({ kind: 'connection', message }));
    };
    // If it was this process that stalled, the answer is waiting, and is read before an immediate runs.
    this.timer = setTimeout(() => setImmediate(expire), call.timeout);
  }
}
