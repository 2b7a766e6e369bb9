// This folder tells operators how the service is doing: the log, the metrics and readiness. It may read the mirror and
// the token's status. It changes neither, and decides nothing about a call.

import type { LogFields, SigningLog } from '../core/log.js';
import { mayHoldSecret, redactJson } from '../core/secrets.js';
import { printable } from '../core/text.js';
import { LogWriter } from './log-writer.js';

function membersOf(fields: LogFields): string {
  const json = JSON.stringify(fields);
  return printable(
    mayHoldSecret(json) ? JSON.stringify(redactJson(JSON.parse(json) as unknown)) : json,
  ).slice(1);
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

  get isBehind(): boolean {
    return this.writer.isBehind;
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
    const members = membersOf(fields);
    return `{"time":"${this.stamp.text}","level":"${level}","event":"${event}"${members === '}' ? '' : ','}${members}\n`;
  }
}
