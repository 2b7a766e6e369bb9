import type { Command } from 'commander';
import type { AuditEvent, Client, KeySet, Page, Status } from '../../api/resources.js';
import { printable, quote } from '../../core/text.js';
import { isUuid } from '../../core/uuid.js';
import { EXIT } from '../exit.js';
import { warn } from '../terminal.js';
import { adminPath, type Api } from './api.js';
import {
  fieldsOf,
  filterQuery,
  listPage,
  pageFlags,
  remoteCommand,
  result,
  textFlag,
  type PageFlags,
} from './command.js';
import { details, showTime, table } from './format.js';
import { keyWithKid } from './key-lookup.js';
import { periodFlags, periodOf, type Period } from './period.js';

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
    ...periodFlags(),
  ];
  return remoteCommand<PageFlags & Period & { target?: string; keySet?: string }>({
    usage: 'audit',
    description: 'show who changed what, when and why',
    flags: [...filters, ...pageFlags('created_at')],
    examples: ['keyturn audit --since 7d --action key.revoked'],
    async run(api, flags) {
      const times = await periodOf(api, flags);
      const target = flags.target && (await targetOf(api, flags.target));
      if (flags.keySet) await warnOfUnknownSet(api, flags.keySet);
      const query = filterQuery({ ...fieldsOf(filters, flags), ...times, target });
      return listPage(api, EVENTS, flags, query, eventTable);
    },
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
