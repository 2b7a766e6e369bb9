import type { LogFields, SigningLog } from '../core/log.js';
import { redact } from '../core/redaction.js';
import { printable } from '../core/text.js';
import { LogWriter } from './log-writer.js';

/** Redacts between the escapes, since the last digit of `\u001e` could pass for the start of a JWT. */
function redactJson(json: string): string {
  if (!json.includes('kt_') && !json.includes('eyJ')) return json;
  return json.replace(/(\\u.{4}|\\.)|[^\\]+/gs, (part, escape?: string) => escape ?? redact(part));
}

/** JSON lines on standard output. */
export class JsonLog implements SigningLog {
  readonly writer = new LogWriter((lines) => this.line('error', 'log.dropped', { lines }));
  private stamp = { at: 0, text: '' };

  /** With `allowUnlogged` no JWT waits for its line, which may be lost like any other. */
  constructor(private readonly allowUnlogged = false) {}

  get problem(): string | undefined {
    return this.allowUnlogged ? undefined : this.writer.problem;
  }

  info(event: string, fields?: LogFields): void {
    this.writer.offer(() => this.line('info', event, fields));
  }

  warn(event: string, fields?: LogFields): void {
    this.writer.offer(() => this.line('warn', event, fields));
  }

  error(event: string, fields?: LogFields): void {
    this.writer.offer(() => this.line('error', event, fields));
  }

  record(event: string, fields: LogFields): Promise<void> | undefined {
    if (!this.allowUnlogged) return this.writer.demand(this.line('info', event, fields));
    this.info(event, fields);
    return undefined;
  }

  close(): Promise<void> {
    return this.writer.close();
  }

  private line(level: string, event: string, fields: LogFields = {}): string {
    const at = Date.now();
    if (at !== this.stamp.at) this.stamp = { at, text: new Date(at).toISOString() };
    const members = printable(redactJson(JSON.stringify(fields))).slice(1);
    return `{"time":"${this.stamp.text}","level":"${level}","event":"${event}"${members === '}' ? '' : ','}${members}\n`;
  }
}
