import type { Command } from 'commander';
import { parseDuration } from '../../core/duration.js';
import { printable, quote } from '../../core/text.js';
import { isUuid } from '../../core/uuid.js';
import { EXIT, usage } from '../exit.js';
import { warn } from '../terminal.js';
import { adminPath, type Api } from './api.js';
import {
  fieldsOf,
  keySetFlag,
  listPage,
  pageFlags,
  remoteCommand,
  result,
  textFlag,
  type PageFlags,
} from './command.js';
import { details, indented, showTime, table } from './format.js';
import { keyWithKid } from './key-lookup.js';
import type { AuditEvent, Client, KeySet, Page, Status } from './shapes.js';

const EVENTS = adminPath('audit-events');

function eventTable(events: AuditEvent[]): string {
  const rows = events.map((event) => [
    showTime(event.created_at),
    event.actor,
    event.action,
    event.key_set,
    event.target,
    event.reason,
  ]);
  return table(['TIME', 'ACTOR', 'ACTION', 'KEY SET', 'TARGET', 'REASON'], rows);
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

/** Events name a set by its name, and a key or a client by its id. */
async function targetOf(api: Api, name: string): Promise<string> {
  const [direct, key, [client]] = await Promise.all([
    api.get<Page<AuditEvent>>(EVENTS, {
      'filter[target]': isUuid(name) ? name.toLowerCase() : name,
      per_page: '1',
    }),
    keyWithKid(api, name),
    api.all<Client>(adminPath('clients'), { 'filter[name]': name }),
  ]);
  const [first, ...others] = [direct.body.data[0]?.target, key?.id, client?.id].flatMap((id) => id ?? []);
  if (first === undefined)
    warn(`nothing has the id or name ${quote(name)}; what has been deleted needs its id`);
  for (const id of others) warn(`${quote(name)} also names a key or client; see --target ${id}`);
  return first ?? name;
}

async function warnOfUnknownSet(api: Api, name: string): Promise<void> {
  if ((await api.all<KeySet>(adminPath('key-sets'))).some((set) => set.name === name)) return;
  warn(`there is no key set ${quote(name)}; any events are those of a deleted one`);
}

export function auditCommand(): Command {
  const filters = [
    textFlag('--actor <name>', "only this actor's events"),
    textFlag('--action <action>', 'only this action, such as key.revoked'),
    textFlag('--target <id-or-name>', 'only events about this key, client or set'),
    textFlag('--key-set <name>', 'only events about this set or its keys'),
    textFlag('--since <time>', 'from this RFC 3339 time, UTC date or duration ago'),
    textFlag('--until <time>', 'before this one'),
  ];
  return remoteCommand<PageFlags & { target?: string; keySet?: string; since?: string; until?: string }>({
    usage: 'audit',
    description: 'show who changed what, when and why',
    flags: [...filters, ...pageFlags('created_at')],
    examples: ['keyturn audit --since 7d --action key.revoked'],
    async run(api, flags) {
      const times = { since: await timeOf(api, flags.since), until: await timeOf(api, flags.until) };
      const target = flags.target && (await targetOf(api, flags.target));
      if (flags.keySet) await warnOfUnknownSet(api, flags.keySet);
      const filter = Object.entries({ ...fieldsOf(filters, flags), ...times, target });
      const query = Object.fromEntries(filter.map(([name, value]) => [`filter[${name}]`, value]));
      return listPage(api, EVENTS, flags, query, eventTable);
    },
  });
}

export function jwksCommand(): Command {
  return remoteCommand<{ keySet?: string }>({
    usage: 'jwks',
    description: "print a key set's JWKS; needs no credential",
    flags: [keySetFlag()],
    examples: ['keyturn jwks --key-set billing > jwks.json'],
    run: async (api, { keySet }) => result(await api.jwks(keySet), indented),
  });
}

export function statusCommand(): Command {
  return remoteCommand({
    usage: 'status',
    description: 'say whether the server is ready, and why not; exits 1 if it is not',
    examples: ['keyturn status'],
    async run(api) {
      const answer = await api.get<Status>(adminPath('status'));
      if (!answer.body.ready) process.exitCode = EXIT.failure;
      return result(answer, ({ problems, ...status }) =>
        [details(status), ...problems.map((problem) => `problem: ${printable(problem)}`)].join('\n'),
      );
    },
  });
}
