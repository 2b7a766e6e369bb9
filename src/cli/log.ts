import { writeFile, writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../core/errors.js';
import type { Log, LogFields } from '../core/log.js';
import { printable, redact } from '../core/text.js';

/** Lines are gathered for this long, since a write for each would cost more than its signature. */
const GATHER_MS = 20;
/** In characters, beside the write under way. */
const BACKLOG = 16 * 1024 * 1024;
const CLOSE_MS = 2000;

interface Output {
  write(text: string, done: (error?: Error | null) => void): void;
  destroy?(): void;
}

/**
 * Standard output, written so that the event loop never waits. `process.stdout` blocks on a file or a terminal, and
 * cannot give up a write to a pipe; a thread that is stuck in such a write would keep the process from ending.
 */
function openOutput(): Output {
  if (process.stdout instanceof Socket && !process.stdout.isTTY)
    return new Socket({ fd: 1, readable: false }).on('error', () => undefined);
  return { write: (text, done) => writeFile(1, text, done) };
}

/** Redacts between the escapes, since the last digit of `\u001e` could pass for the start of a JWT. */
function redactJson(json: string): string {
  if (redact(json) === json) return json;
  return json.replace(/(\\u.{4}|\\.)|[^\\]+/gs, (part, escape?: string) => escape ?? redact(part));
}

function complain(message: string): void {
  try {
    writeSync(process.stderr.fd, `keyturn: ${message}\n`);
  } catch {
    // Standard error has the same reader.
  }
}

/** JSON lines on standard output. A reader that stalls or goes away never stops the service. */
export class JsonLog implements Log {
  onDrop: ((lines: number) => void) | undefined;
  private readonly output = openOutput();
  private waiting: string[] = [];
  private waitingLength = 0;
  /** Lines that the output has been given and has not yet taken. */
  private underWay = 0;
  /** Lines that were dropped, and that the log does not tell of yet. */
  private dropped = 0;
  private failing = false;
  private writer: Promise<void> | undefined;
  private stamp = { at: 0, text: '' };

  info(event: string, fields?: LogFields): void {
    this.add('info', event, fields);
  }

  warn(event: string, fields?: LogFields): void {
    this.add('warn', event, fields);
  }

  error(event: string, fields?: LogFields): void {
    this.add('error', event, fields);
  }

  async close(): Promise<void> {
    await Promise.race([this.writer, sleep(CLOSE_MS)]);
    const lost = this.dropped + this.underWay + this.waiting.length;
    if (lost > 0) complain(`up to ${lost} log lines are lost, as standard output did not take them`);
    this.output.destroy?.();
  }

  private line(level: string, event: string, fields: LogFields = {}): string {
    const at = Date.now();
    if (at !== this.stamp.at) this.stamp = { at, text: new Date(at).toISOString() };
    const members = printable(redactJson(JSON.stringify(fields))).slice(1);
    return `{"time":"${this.stamp.text}","level":"${level}","event":"${event}"${members === '}' ? '' : ','}${members}\n`;
  }

  private add(level: string, event: string, fields: LogFields | undefined): void {
    if (this.waitingLength > BACKLOG) {
      this.drop(1);
      return;
    }
    const line = this.line(level, event, fields);
    this.waiting.push(line);
    this.waitingLength += line.length;
    this.writer ??= this.writeAll();
  }

  private drop(lines: number): void {
    this.dropped += lines;
    this.onDrop?.(lines);
  }

  private async writeAll(): Promise<void> {
    while (this.waiting.length > 0) {
      await sleep(GATHER_MS);
      const { waiting, dropped } = this;
      [this.waiting, this.waitingLength, this.underWay] = [[], 0, waiting.length];
      const notice = dropped > 0 ? this.line('error', 'log.dropped', { lines: dropped }) : '';
      // A write that failed may have left half a line.
      const text = (this.failing ? '\n' : '') + waiting.join('') + notice;
      const error = await new Promise((resolve) => this.output.write(text, resolve));
      if (error && !this.failing) complain(`cannot write the log, and goes on without: ${messageOf(error)}`);
      if (error) this.drop(waiting.length);
      else this.dropped -= dropped;
      [this.failing, this.underWay] = [Boolean(error), 0];
    }
    this.writer = undefined;
  }
}
