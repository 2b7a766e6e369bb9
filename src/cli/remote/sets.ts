import { Option, type Command } from 'commander';
import { quote } from '../../core/text.js';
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
import type { KeySet } from './shapes.js';

interface Flags {
  reason?: string;
  unset?: string[];
}

function settingFlags(): Option[] {
  return [
    textFlag('--algorithm <name>', 'of new keys, such as ES256'),
    numberFlag('--rsa-bits <n>', 'of new RSA keys: 2048, 3072 or 4096'),
    textFlag('--issuer <iss>', 'the iss of every JWT'),
    textFlag('--default-ttl <duration>', 'the lifetime of a JWT whose caller names none, such as 15m'),
    textFlag('--max-ttl <duration>', 'the longest lifetime of a JWT'),
    textFlag('--jwks-max-age <duration>', 'how long verifiers may cache the JWKS'),
    textFlag('--publish-delay <duration>', 'how long a key is published before a rotation lets it sign'),
    textFlag('--expiry-margin <duration>', 'how long a retired key stays published after its last JWT'),
    textFlag('--rotation-period <duration>', 'how long each key signs, or off'),
    new Option('--strict-activation', 'refuse to activate a key that verifiers may not have'),
    new Option('--no-strict-activation', 'only warn of that'),
    textFlag('--destroy-after <duration>', 'how long a private key outlives its expiry or revocation'),
    numberFlag('--max-published-keys <n>', 'the most keys in the JWKS'),
  ];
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
  const settings = settingFlags().filter(({ negate }) => !negate);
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
      flags: [...settingFlags(), reasonFlag()],
      examples: ['keyturn sets create billing --algorithm ES256 --max-ttl 1h --rotation-period 90d'],
      async run(api, { reason, ...flags }, name) {
        const set = { name, ...fieldsOf(settings, flags), reason };
        return result(await api.call<KeySet>('POST', adminPath('key-sets'), set), details);
      },
    }),
    remoteCommand<Flags>({
      usage: 'update <name>',
      description: 'change the settings that are given',
      flags: [
        ...settingFlags(),
        listFlag('--unset <settings>', 'return these to their defaults', { commas: true }),
        reasonFlag(),
      ],
      examples: ['keyturn sets update default --rotation-period 30d --unset issuer'],
      async run(api, { reason, ...flags }, name) {
        const changes = { ...changesOf(settings, flags), reason };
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
