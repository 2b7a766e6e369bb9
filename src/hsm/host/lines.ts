import { read, readSync, writeSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';
import { systemCodeOf } from '../../core/errors.js';

/** Returns the bytes moved, or -1 if the peer is gone. */
function transfer(call: () => number): number {
  for (;;) {
    try {
      return call();
    } catch (error) {
      if (systemCodeOf(error) !== 'EINTR') return -1;
    }
  }
}

export class LineReader {
  private readonly buffer = Buffer.allocUnsafe(64 * 1024);
  private readonly decoder = new StringDecoder();
  private partial = '';

  constructor(private readonly fd: number) {}

  get midLine(): boolean {
    return this.partial !== '';
  }

  /** Blocks for each line, and ends when the peer closes. */
  *blocking(): Generator<string> {
    const next = (): number => readSync(this.fd, this.buffer, 0, this.buffer.length, null);
    for (let lines; (lines = this.split(transfer(next)));) yield* lines;
  }

  /** Gives the lines that this read completed, or undefined once the peer has closed. */
  readOnPool(): Promise<string[] | undefined> {
    return new Promise((resolve) => {
      read(this.fd, this.buffer, 0, this.buffer.length, null, (error, size) => {
        resolve(error?.code === 'EINTR' ? [] : this.split(error ? -1 : size));
      });
    });
  }

  private split(size: number): string[] | undefined {
    if (size <= 0) return undefined;
    const lines = this.decoder.write(this.buffer.subarray(0, size)).split('\n');
    lines[0] = this.partial + (lines[0] ?? '');
    this.partial = lines.pop() ?? '';
    return lines;
  }
}

/** Returns false if the peer is gone. */
export function writeLine(fd: number, line: string): boolean {
  const bytes = Buffer.from(`${line}\n`);
  for (let sent = 0; sent < bytes.length;) {
    const size = transfer(() => writeSync(fd, bytes, sent));
    if (size < 0) return false;
    sent += size;
  }
  return true;
}
