import { Option, type Command } from 'commander';
import type { Key } from '../../api/resources.js';
import { RSA_SIZES } from '../../core/keys/algorithms.js';
import { DEFAULT_SET } from '../../core/keys/settings.js';
import { quote } from '../../core/text.js';
import { confirm } from '../terminal.js';
import {
  done,
  fieldsOf,
  group,
  keySetFlag,
  listPage,
  numberFlag,
  pageFlags,
  reasonFlag,
  remoteCommand,
  textFlag,
  type Definition,
  type PageFlags,
} from './command.js';
import { showTime, table } from './format.js';
import { algorithmFlag, keyCommand, kidFlag, showKey } from './key-command.js';
import { KEYS } from './key-lookup.js';
import { activationRisk, nextEvent, scheduleOf, revocationRisk } from './key-schedule.js';
import { pemCommands } from './pem-commands.js';

interface KeyFlags {
  yes?: boolean;
  force?: boolean;
  skipReplacement?: boolean;
}

const STYLES = {
  ACTIVE: 'green',
  PENDING: 'yellow',
  REVOKED: 'red',
  RETIRED: undefined,
  EXPIRED: undefined,
} as const;

const yesFlag = (): Option => new Option('--yes', 'do not ask first');
const newKeyFlags = (): Option[] => [algorithmFlag(), numberFlag('--rsa-bits <n>', RSA_SIZES.join(', '))];

function listCommand(): Command {
  return remoteCommand<PageFlags & { keySet?: string; kid?: string; state?: string }>({
    usage: 'list',
    description: 'list the keys of a set, with what happens next to each',
    flags: [
      keySetFlag(),
      textFlag('--state <state>', 'only pending, active, retired, expired or revoked keys'),
      textFlag('--kid <kid>', 'only the key with this kid'),
      ...pageFlags('kid, created_at, updated_at or retired_at'),
    ],
    examples: ['keyturn keys list', 'keyturn keys list --key-set billing --state active --json'],
    run(api, { keySet = DEFAULT_SET, kid, state, ...paging }) {
      const query = { key_set: keySet, 'filter[kid]': kid, 'filter[state]': state };
      return listPage<Key>(api, KEYS, paging, query, async (keys) => {
        const schedule = await scheduleOf(api, keySet);
        const rows = keys.map((key) => [
          key.kid,
          key.public_key.alg,
          { text: key.state, style: STYLES[key.state] },
          showTime(key.created_at),
          nextEvent(key, schedule),
        ]);
        return table(['KID', 'ALG', 'STATE', 'CREATED', 'NEXT'], rows);
      });
    },
  });
}

/** A command whose flags are the fields of its request. */
function addingCommand(path: string, own: Option[], definition: Omit<Definition<object>, 'run'>): Command {
  const flags = [keySetFlag(), ...own, reasonFlag()];
  return remoteCommand<object>({
    ...definition,
    flags,
    run: async (api, given) => showKey(api, await api.call('POST', path, fieldsOf(flags, given))),
  });
}

export function keysCommand(): Command {
  return group('keys', 'list, create, rotate and revoke signing keys', [
    listCommand(),
    keyCommand(
      { usage: 'get <id-or-kid>', description: 'show one key', examples: ['keyturn keys get "$KID"'] },
      async (api, { id }) => showKey(api, await api.get(`${KEYS}/${id}`)),
    ),
    addingCommand(KEYS, newKeyFlags(), {
      usage: 'create',
      description: 'generate a key and publish it; it does not sign yet',
      examples: ['keyturn keys create --algorithm ES256'],
    }),
    keyCommand<KeyFlags>(
      {
        usage: 'activate <id-or-kid>',
        description: 'make a key sign at once; asks first if verifiers may not have it',
        flags: [new Option('--force', "override the set's strict_activation"), reasonFlag(), yesFlag()],
        examples: ['keyturn keys activate "$KID" --reason "roll back"'],
      },
      async (api, key, { force, reason, yes }) => {
        const risk = yes ? undefined : await activationRisk(api, key);
        if (risk) await confirm(risk);
        await api.call('POST', `${KEYS}/${key.id}/activate`, { force, reason });
        return done(`Key ${quote(key.kid)} signs for key set ${quote(key.key_set)}.`);
      },
    ),
    addingCommand(`${KEYS}/rotate`, newKeyFlags(), {
      usage: 'rotate',
      description: 'schedule the next key for the moment when verifiers have it',
      examples: ['keyturn keys rotate --reason "quarterly rotation"'],
    }),
    keyCommand<KeyFlags>(
      {
        usage: 'revoke <id-or-kid>',
        description: 'unpublish a key at once and for good; asks first',
        flags: [new Option('--skip-replacement', 'do not replace the key'), reasonFlag(), yesFlag()],
        examples: ['keyturn keys revoke "$KID" --reason "suspected leak"'],
      },
      async (api, key, { skipReplacement, reason, yes }) => {
        const risk = yes ? undefined : await revocationRisk(api, key, !skipReplacement);
        if (risk) await confirm(risk);
        const request = { reason, skip_replacement: skipReplacement };
        return showKey(api, await api.call('POST', `${KEYS}/${key.id}/revoke`, request));
      },
    ),
    addingCommand(
      `${KEYS}/adopt`,
      [
        textFlag('--label <label>', "the private key's CKA_LABEL"),
        textFlag('--object-id <hex>', "the private key's CKA_ID"),
        textFlag('--uri <uri>', 'or its PKCS#11 URI, as p11tool prints it'),
        kidFlag(),
        algorithmFlag(),
        new Option('--retired', 'it has stopped signing: publish it until its JWTs have expired'),
      ],
      {
        usage: 'adopt',
        description: 'publish a key pair that is already in the token',
        examples: ['keyturn keys adopt --label old-signer --kid 2023-01'],
      },
    ),
    ...pemCommands(),
  ]);
}
