import { readSync, writeSync } from 'node:fs';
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

/** Blocks for each line, and ends when the peer closes. */
export function* readLines(fd: number): Generator<string> {
  const buffer = Buffer.allocUnsafe(64 * 1024);
  const decoder = new StringDecoder();
  let partial = '';
  for (;;) {
    const size = transfer(() => readSync(fd, buffer, 0, buffer.length, null));
    if (size <= 0) return;
    const lines = decoder.write(buffer.subarray(0, size)).split('\n');
    lines[0] = partial + (lines[0] ?? '');
    partial = lines.pop() ?? '';
    yield* lines;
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
