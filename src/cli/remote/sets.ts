import { Option, type Command } from 'commander';
import type { KeySet } from '../../api/resources.js';
import { SETTINGS, SETTING_NAMES, type SettingName } from '../../core/keys/settings.js';
import { quote, snakeCase } from '../../core/text.js';
import { adminPath } from './api.js';
import {
  changesOf,
  done,
  fieldsOf,
  group,
  listFlag,
  listPage,
  numberFlag,
  pageFlags,
  reasonFlag,
  remoteCommand,
  result,
  textFlag,
  type PageFlags,
} from './command.js';
import { details, showDuration, table } from './format.js';

interface Flags {
  reason?: string;
  unset?: string[];
}

function flagsFor(name: SettingName): Option[] {
  const { kind, help } = SETTINGS[name];
  const flag = snakeCase(name).replaceAll('_', '-');
  switch (kind) {
    case 'switch':
      return [new Option(`--${flag}`, help), new Option(`--no-${flag}`, 'do not')];
    case 'number':
      return [numberFlag(`--${flag} <n>`, help)];
    case 'texts':
      return [listFlag(`--${flag} <list>`, help, { commas: true })];
    default:
      return [textFlag(`--${flag} <${kind}>`, help)];
  }
}

function setTable(sets: KeySet[]): string {
  const rows = sets.map((set) => [
    set.name,
    set.algorithm,
    ...[set.default_ttl, set.max_ttl, set.publish_delay].map(showDuration),
    set.rotation_period ? showDuration(set.rotation_period) : 'off',
    set.issuer,
  ]);
  return table(['NAME', 'ALG', 'DEFAULT TTL', 'MAX TTL', 'PUBLISH DELAY', 'ROTATION', 'ISSUER'], rows);
}

export function setsCommand(): Command {
  const all = SETTING_NAMES.flatMap(flagsFor);
  const changeable = SETTING_NAMES.filter((name) => !SETTINGS[name].fixed).flatMap(flagsFor);
  return group('sets', 'manage key sets and their settings', [
    remoteCommand<PageFlags>({
      usage: 'list',
      description: 'list the key sets',
      flags: pageFlags('name, created_at or updated_at'),
      examples: ['keyturn sets list --order name'],
      run: (api, paging) => listPage(api, adminPath('key-sets'), paging, {}, setTable),
    }),
    remoteCommand({
      usage: 'get <name>',
      description: "show a key set's settings",
      examples: ['keyturn sets get default'],
      run: async (api, _flags, name) => result(await api.get<KeySet>(adminPath('key-sets', name)), details),
    }),
    remoteCommand<Flags>({
      usage: 'create <name>',
      description: 'create a key set, without keys',
      flags: [...all, reasonFlag()],
      examples: ['keyturn sets create billing --algorithm ES256 --max-ttl 1h --rotation-period 90d'],
      async run(api, { reason, ...flags }, name) {
        const set = { name, ...fieldsOf(all, flags), reason };
        return result(await api.call<KeySet>('POST', adminPath('key-sets'), set), details);
      },
    }),
    remoteCommand<Flags>({
      usage: 'update <name>',
      description: 'change the settings that are given',
      flags: [
        ...changeable,
        listFlag('--unset <settings>', 'return these to their defaults', { commas: true }),
        reasonFlag(),
      ],
      examples: ['keyturn sets update default --rotation-period 30d --unset issuer'],
      async run(api, { reason, ...flags }, name) {
        const changes = { ...changesOf(changeable, flags), reason };
        return result(await api.call<KeySet>('PATCH', adminPath('key-sets', name), changes), details);
      },
    }),
    remoteCommand<Flags>({
      usage: 'delete <name>',
      description: 'delete a key set that has no published keys',
      flags: [reasonFlag()],
      examples: ['keyturn sets delete billing'],
      async run(api, { reason }, name) {
        await api.call('DELETE', adminPath('key-sets', name), undefined, { reason });
        return done(`Deleted key set ${quote(name)}.`);
      },
    }),
  ]);
}
