import type { Option } from 'commander';
import { parseDuration } from '../../core/duration.js';
import { quote } from '../../core/text.js';
import { usage } from '../exit.js';
import type { Api } from './api.js';
import { textFlag } from './command.js';

export interface Period {
  since?: string | undefined;
  until?: string | undefined;
}

export function periodFlags(): Option[] {
  return [
    textFlag('--since <time>', 'from this RFC 3339 time, UTC date or duration ago'),
    textFlag('--until <time>', 'before this one'),
  ];
}

/** A date is its start in UTC, and a duration is that long ago. The server judges a whole time. */
async function timeOf(api: Api, text: string | undefined): Promise<string | undefined> {
  if (text === undefined) return undefined;
  if (/^\d{4}-\d\d-\d\d$/.test(text)) return `${text}T00:00:00Z`;
  if (/^\d{4}-\d\d-\d\dT/.test(text)) return text;
  // A bare number could be a year, a Unix time or seconds ago.
  if (!/^\d{1,9}[dhms]$/.test(text))
    throw usage(
      `${quote(text)} is not a time; write 2030-01-31T12:00:00Z, 2030-01-31, or 3600s or 7d for so long ago`,
    );
  return new Date(Math.max(0, (await api.now()) - parseDuration('the time', text) * 1000)).toISOString();
}

/** The flags' times as the API takes them. */
export async function periodOf(api: Api, { since, until }: Period): Promise<Period> {
  return { since: await timeOf(api, since), until: await timeOf(api, until) };
}
