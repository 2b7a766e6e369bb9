import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import sonicBoom from 'sonic-boom';
import type { Log, LogFields } from '../core/log.js';
import { printable, redact } from '../core/text.js';

/** Lines are gathered for this long, since a write for each would cost more than its signature. */
const GATHER_MS = 20;
const BACKLOG_BYTES = 32 * 1024 * 1024;
const CLOSE_MS = 2000;

/** JSON lines on standard output. A reader that stalls or goes away never stops the service. */
export class JsonLog implements Log {
  private readonly output = new sonicBoom.SonicBoom({ fd: 1, sync: false, maxLength: BACKLOG_BYTES });
  private lines: string[] = [];
  private dropped = 0;
  private stamp = { at: 0, text: '' };

  constructor() {
    this.output.on('error', () => undefined);
  }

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
    this.flush();
    const finished = once(this.output, 'finish').catch(() => undefined);
    this.output.end();
    await Promise.race([finished, sleep(CLOSE_MS)]);
  }

  private line(level: string, event: string, fields: LogFields = {}): string {
    const at = Date.now();
    if (at !== this.stamp.at) this.stamp = { at, text: new Date(at).toISOString() };
    const members = printable(redact(JSON.stringify(fields))).slice(1);
    return `{"time":"${this.stamp.text}","level":"${level}","event":"${event}"${members === '}' ? '' : ','}${members}\n`;
  }

  private add(level: string, event: string, fields: LogFields | undefined): void {
    if (this.lines.push(this.line(level, event, fields)) === 1) setTimeout(() => this.flush(), GATHER_MS);
  }

  private flush(): void {
    const { lines, dropped } = this;
    if (lines.length === 0) return;
    this.lines = [];
    this.dropped = 0;
    const onDrop = (): void => void (this.dropped = dropped + lines.length);
    const notice = dropped > 0 ? this.line('error', 'log.dropped', { lines: dropped }) : '';
    this.output.once('drop', onDrop).write(notice + lines.join(''));
    this.output.off('drop', onDrop);
  }
}
