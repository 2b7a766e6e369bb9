import { fstatSync, writeFile, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { messageOf, unavailable } from '../core/errors.js';

/** Lines that nobody waits for are gathered for this long, since a write for each would cost more than its call. */
const GATHER_MS = 20;
/** In characters, of lines that nobody waits for. The others are bounded by the calls that wait. */
const BACKLOG = 16 * 1024 * 1024;
/** A reader that takes not even one piece in this time counts as dead. */
const STALL_MS = 10_000;
/** No disk or pipe that keeps up takes so long over one write. */
const BEHIND_MS = 250;
const LOOK_MS = 1000;
const PIECE_BYTES = 32 * 1024;
const RETRY_MS = 500;
const CLOSE_MS = 2000;

interface Output {
  pieceBytes: number;
  write(bytes: Buffer, done: (error?: Error | null) => void): void;
  isLost?(): boolean;
  destroy?(): void;
}

/** Lines that are written together. */
class Group {
  readonly lines: string[] = [];
  /** Of the lines that nobody waits for. */
  length = 0;
  written: Promise<void> | undefined;
  settle: ((problem: string | undefined) => void) | undefined;

  await(): Promise<void> {
    return (this.written ??= new Promise((resolve, reject) => {
      this.settle = (problem) => (problem === undefined ? resolve() : reject(unavailable(problem)));
    }));
  }
}

function isNamedFile(): boolean {
  const stats = fstatSync(1);
  return stats.isFile() && stats.nlink > 0;
}

/** Writes to a deleted file succeed, and nobody will ever read them. A file that never had a name was meant so. */
function fileOutput(): Output {
  const hadName = isNamedFile();
  const deleted = new Error('its file has been deleted; restart Keyturn');
  return {
    pieceBytes: 32 * PIECE_BYTES,
    isLost: () => hadName && !isNamedFile(),
    write(bytes, done) {
      writeFile(1, bytes, (error) => done(error ?? (this.isLost?.() ? deleted : null)));
    },
  };
}

/**
 * Standard output, written so that the event loop never waits. `process.stdout` blocks on a file or a terminal, and
 * cannot give up a write to a pipe; a thread that is stuck in such a write would keep the process from ending.
 */
function openOutput(): Output {
  if (!(process.stdout instanceof Socket) || process.stdout.isTTY) return fileOutput();
  const socket = new Socket({ fd: 1, readable: false }).on('error', () => undefined);
  return {
    pieceBytes: PIECE_BYTES,
    write: (bytes, done) => socket.write(bytes, done),
    destroy: () => socket.destroy(),
  };
}

function complain(message: string): void {
  try {
    writeSync(process.stderr.fd, `keyturn: ${message}\n`);
  } catch {
    // Standard error has the same reader.
  }
}

/** Gets lines to standard output, and knows whether they arrive. */
export class LogWriter {
  /** Why lines do not arrive, if they do not. */
  problem: string | undefined;
  onDrop: ((lines: number) => void) | undefined;
  private readonly output = openOutput();
  private next = new Group();
  private underWay: Group | undefined;
  private underWaySince = 0;
  /** Lines that were dropped, and that the log does not tell of yet. */
  private dropped = 0;
  private failed = false;
  private writer: Promise<void> | undefined;
  private gathering: NodeJS.Timeout | undefined;
  private readonly watchdog = setTimeout(() => this.noteStall(), STALL_MS).unref();

  /** `noticeOf` makes the line that says how many were lost. */
  constructor(private readonly noticeOf: (lines: number) => string) {
    // So that an idle service turns unready too.
    const look = (): void => {
      if (!this.failed && this.output.isLost?.()) this.offer(() => '\n');
    };
    setInterval(look, LOOK_MS).unref();
  }

  get isBehind(): boolean {
    return this.underWay !== undefined && performance.now() - this.underWaySince > BEHIND_MS;
  }

  /** The line is made only if there is room for it. */
  offer(make: () => string): void {
    if (this.next.length > BACKLOG) {
      this.drop(1);
      return;
    }
    const line = make();
    this.next.lines.push(line);
    this.next.length += line.length;
    this.writeIn(GATHER_MS);
  }

  /** Rejects with `unavailable` if the line is not written. */
  demand(line: string): Promise<void> {
    if (this.problem !== undefined) return Promise.reject(unavailable(this.problem));
    this.next.lines.push(line);
    this.writer ??= this.writeAll();
    return this.next.await();
  }

  async close(): Promise<void> {
    await Promise.race([(this.writer ??= this.writeAll()), sleep(CLOSE_MS)]);
    const lost = this.dropped + (this.underWay?.lines.length ?? 0) + this.next.lines.length;
    if (lost > 0) complain(`up to ${lost} log lines are lost, as standard output did not take them`);
    this.output.destroy?.();
  }

  private drop(lines: number): void {
    this.dropped += lines;
    this.onDrop?.(lines);
  }

  private writeIn(milliseconds: number): void {
    this.gathering ??= setTimeout(() => {
      this.gathering = undefined;
      this.writer ??= this.writeAll();
    }, milliseconds).unref();
  }

  private noteStall(): void {
    if (!this.underWay) return;
    this.problem = `the log cannot be written: standard output has taken nothing for ${STALL_MS / 1000}s`;
    for (const group of [this.underWay, this.next]) group.settle?.(this.problem);
  }

  private async writeAll(): Promise<void> {
    do {
      // The lines of one turn travel together.
      await nextTurn();
      await this.writeNext();
    } while (this.next.lines.length > 0);
    this.writer = undefined;
    // Only a write can tell that the disk has room again.
    if (this.failed) this.writeIn(RETRY_MS);
  }

  private async writeNext(): Promise<void> {
    const { next: group, dropped, output } = this;
    [this.underWay, this.underWaySince, this.next] = [group, performance.now(), new Group()];
    // A write that failed may have left half a line.
    const bytes = Buffer.from(
      (this.failed ? '\n' : '') + group.lines.join('') + (dropped > 0 ? this.noticeOf(dropped) : ''),
    );
    let error: unknown;
    for (let at = 0; at < bytes.length && !error; at += output.pieceBytes) {
      this.watchdog.refresh();
      error = await new Promise((resolve) =>
        output.write(bytes.subarray(at, at + output.pieceBytes), resolve),
      );
    }
    if (!error) [this.problem, this.dropped] = [undefined, this.dropped - dropped];
    else {
      this.drop(group.lines.length);
      if (!this.failed) complain((this.problem = `the log cannot be written: ${messageOf(error)}`));
    }
    [this.failed, this.underWay] = [Boolean(error), undefined];
    group.settle?.(this.problem);
  }
}
