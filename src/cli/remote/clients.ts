import { Option, type Command } from 'commander';
import type { Client } from '../../api/resources.js';
import { checkClaimValues } from '../../core/jwt/claim-values.js';
import { parseClaims } from '../../core/jwt/claims.js';
import type { JsonObject } from '../../core/json.js';
import { printable, quote } from '../../core/text.js';
import { note, warn } from '../terminal.js';
import { adminPath, type Answer } from './api.js';
import {
  changesOf,
  done,
  fieldsOf,
  group,
  listFlag,
  listPage,
  pageFlags,
  reasonFlag,
  remoteCommand,
  result,
  textFlag,
  type PageFlags,
  type Result,
} from './command.js';
import { details, showTime, table } from './format.js';

interface Flags {
  reason?: string;
  unset?: string[];
  audiences?: string[];
  subjects?: string[];
  identityIssuer?: string;
  identitySubject?: string;
  allowedClaims?: string[];
}

const POLICY = 'policy';
const IDENTITY = new Option('--identity');

/** A number that JSON would change must not reach JSON.stringify. */
function fixedClaims(text: string): JsonObject {
  const claims = parseClaims('--fixed-claims', text);
  checkClaimValues(claims);
  return claims;
}

const scopesFlag = (): Option =>
  listFlag('--scopes <scopes>', 'read, sign, verify or admin', { commas: true });

function profileFlags(): Option[] {
  return [
    textFlag('--expires-at <time>', 'when it stops being accepted, such as 2030-01-31T12:00:00Z'),
    textFlag('--certificate-name <name>', 'a URI or DNS name in its TLS certificate'),
  ];
}

function identityFlags(): Option[] {
  return [
    textFlag('--identity-issuer <iss>', "the issuer of its platform's JWTs, which then are its credential"),
    textFlag('--identity-subject <sub>', 'their sub, such as system:serviceaccount:shop:cart'),
  ];
}

/** The flags, with the two of an identity as one. */
function withIdentity(flags: Flags): Flags & { identity?: object } {
  const { identityIssuer: issuer, identitySubject: subject } = flags;
  return (issuer ?? subject) === undefined ? flags : { ...flags, identity: { issuer, subject } };
}

function policyFlags(): Option[] {
  return [
    listFlag('--key-sets <names>', 'the sets that it may sign with', { commas: true }),
    listFlag('--audiences <aud>', 'an aud that it may sign for, exact or ending in *'),
    listFlag('--subjects <sub>', 'a sub that it may sign for, exact or ending in *'),
    textFlag('--max-ttl <duration>', 'the longest lifetime of its JWTs'),
    new Option('--fixed-claims <json>', 'claims that all its JWTs carry').argParser(fixedClaims),
    listFlag(
      '--allowed-claims <name>',
      'a claim that it may send beside the registered ones, exact or ending in *',
    ),
    new Option(
      '--claim-values <json>',
      'the strings that a claim may hold, such as {"scope":["read","orders:*"]}',
    ).argParser((text) => parseClaims('--claim-values', text)),
    listFlag('--types <typ>', 'the typ headers that it may sign, such as at+jwt', { commas: true }),
    textFlag('--rate-limit <n>', 'JWTs a second'),
  ].map((option) => option.helpGroup('Policy:'));
}

function warnOfCommas({ audiences = [], subjects = [], allowedClaims = [] }: Flags): void {
  for (const value of [...audiences, ...subjects, ...allowedClaims].filter((each) => each.includes(','))) {
    warn(`${quote(value)} counts as one value, comma included; repeat the flag to give several`);
  }
}

function limitsOf({ policy }: Client): string[] {
  return Object.entries(policy ?? {}).flatMap(([name, value]) =>
    JSON.stringify(value) === '[]' ? [] : name,
  );
}

function clientTable(clients: Client[]): string {
  const rows = clients.map((client) => [
    client.name,
    client.id,
    client.scopes.join(','),
    client.expires_at && showTime(client.expires_at),
    limitsOf(client).join(','),
  ]);
  return table(['NAME', 'ID', 'SCOPES', 'EXPIRES', 'POLICY'], rows);
}

/** Standard output gets the credential alone, so that it can go straight to a file. */
function showIssued(answer: Answer<Client>): Result {
  const shown = result(answer, (client) => {
    if (client.token === undefined) return details(client);
    const until = client.previous_token_expires_at;
    const overlap = until ? ` The old one works until ${showTime(until)}.` : '';
    note(`The credential of client ${quote(client.name)} is shown this once.${overlap}`);
    return printable(client.token);
  });
  return { ...shown, shownOnce: answer.body.token !== undefined };
}

function updateCommand(): Command {
  const [profile, policy] = [
    [textFlag('--name <name>', 'a new name'), scopesFlag(), ...profileFlags()],
    policyFlags(),
  ];
  return remoteCommand<Flags>({
    usage: 'update <id-or-name>',
    description: 'change what is given; the rest of the policy stays',
    flags: [
      ...profile,
      ...identityFlags(),
      listFlag('--unset <fields>', 'remove these, such as audiences or the whole policy', { commas: true }),
      reasonFlag(),
      ...policy,
    ],
    examples: ['keyturn clients update checkout --rate-limit 200 --unset expires-at'],
    async run(api, flags, name) {
      warnOfCommas(flags);
      const changes = Object.entries(
        changesOf([...profile, ...policy, IDENTITY, new Option(`--${POLICY}`)], withIdentity(flags)),
      );
      const isLimit = ([field]: [string, unknown]): boolean =>
        policy.some((option) => option.name() === field.replaceAll('_', '-'));
      const [client, limits] = [
        Object.fromEntries(changes.filter((change) => !isLimit(change))),
        changes.filter(isLimit),
      ];
      const path = adminPath('clients', name);
      if (limits.length > 0) {
        const lifted =
          POLICY in client ? changesOf(policy, { unset: policy.map((each) => each.name()) }) : {};
        client.policy = { ...lifted, ...Object.fromEntries(limits) };
      }
      return result(await api.call<Client>('PATCH', path, { ...client, reason: flags.reason }), details);
    },
  });
}

function createCommand(): Command {
  const [profile, policy] = [
    [scopesFlag().makeOptionMandatory(), ...profileFlags(), reasonFlag()],
    policyFlags(),
  ];
  return remoteCommand<Flags>({
    usage: 'create <name>',
    description: 'create a client, and print its credential once',
    flags: [...profile, ...identityFlags(), ...policy],
    examples: [
      "(umask 077; keyturn clients create checkout --scopes sign --subjects 'user-*' > checkout-token)",
    ],
    async run(api, flags, name) {
      warnOfCommas(flags);
      const limits = fieldsOf(policy, flags);
      const client = {
        name,
        ...fieldsOf([...profile, IDENTITY], withIdentity(flags)),
        ...(Object.keys(limits).length > 0 && { policy: limits }),
      };
      return showIssued(await api.call('POST', adminPath('clients'), client));
    },
  });
}

export function clientsCommand(): Command {
  return group('clients', 'manage who may call Keyturn, and what each may sign', [
    remoteCommand<PageFlags & { name?: string }>({
      usage: 'list',
      description: 'list the clients',
      flags: [
        textFlag('--name <name>', 'only the client with this name'),
        ...pageFlags('name, created_at or updated_at'),
      ],
      examples: ['keyturn clients list --order name'],
      run: (api, flags) =>
        listPage(api, adminPath('clients'), flags, { 'filter[name]': flags.name }, clientTable),
    }),
    remoteCommand({
      usage: 'get <id-or-name>',
      description: 'show a client and its policy',
      examples: ['keyturn clients get checkout'],
      run: async (api, _flags, name) => result(await api.get<Client>(adminPath('clients', name)), details),
    }),
    createCommand(),
    updateCommand(),
    remoteCommand<Flags>({
      usage: 'delete <id-or-name>',
      description: 'delete a client; its next call is refused',
      flags: [reasonFlag()],
      examples: ['keyturn clients delete checkout --reason "service retired"'],
      async run(api, { reason }, name) {
        await api.call('DELETE', adminPath('clients', name), undefined, { reason });
        return done(`Deleted client ${quote(name)}.`);
      },
    }),
    remoteCommand<Flags & { overlap?: string }>({
      usage: 'replace-credential <id-or-name>',
      description: 'give a client a new credential, and print it once',
      flags: [
        textFlag('--overlap <duration>', 'how long the old one keeps working (default: not at all)'),
        reasonFlag(),
      ],
      examples: ['(umask 077; keyturn clients replace-credential checkout --overlap 1h > new-token)'],
      run: async (api, { overlap, reason }, name) =>
        showIssued(
          await api.call('POST', adminPath('clients', name, 'replace-credential'), { overlap, reason }),
        ),
    }),
  ]);
}
