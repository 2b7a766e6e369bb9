import { Option, type Command } from 'commander';
import type { JwtPage, RecordedJwt, Revoked } from '../../api/resources.js';
import { REVOCATION_FIELDS } from '../../core/ledger/entry.js';
import { MAX_PER_PAGE } from '../../core/limits.js';
import { liveJwts, quote } from '../../core/text.js';
import { usage } from '../exit.js';
import { confirm, note } from '../terminal.js';
import { adminPath } from './api.js';
import {
  fieldsOf,
  filterQuery,
  group,
  numberFlag,
  reasonFlag,
  remoteCommand,
  result,
  textFlag,
} from './command.js';
import { showTime, table } from './format.js';
import { periodFlags, periodOf, type Period } from './period.js';

const JWTS = adminPath('jwts');

function selectionFlags(): Option[] {
  return [
    textFlag('--client <id-or-name>', "this client's JWTs; it may have been deleted"),
    textFlag('--sub <subject>', "this subject's"),
    textFlag('--jti <jti>', 'those with this jti'),
    textFlag('--key-set <name>', "only this set's"),
    ...periodFlags(),
  ];
}

function jwtTable(jwts: RecordedJwt[]): string {
  const rows = jwts.map((jwt) => [
    showTime(jwt.created_at),
    jwt.client,
    jwt.key_set,
    jwt.sub,
    jwt.aud.join(' '),
    jwt.jti,
    showTime(jwt.expires_at),
    jwt.revoked_at && { text: showTime(jwt.revoked_at), style: 'red' as const },
  ]);
  return table(['TIME', 'CLIENT', 'KEY SET', 'SUB', 'AUD', 'JTI', 'EXPIRES', 'REVOKED'], rows);
}

function listCommand(): Command {
  const filters = [...selectionFlags(), textFlag('--kid <kid>', "only this key's")];
  return remoteCommand<Period & { perPage: number; cursor?: string }>({
    usage: 'list',
    description: 'list recorded JWTs, newest first',
    flags: [
      ...filters,
      numberFlag('--per-page <n>', 'entries a page', MAX_PER_PAGE).default(100),
      textFlag('--cursor <cursor>', 'go on after the page that gave this'),
    ],
    examples: ['keyturn jwts list --client checkout --since 2h'],
    async run(api, flags) {
      const filter = filterQuery({ ...fieldsOf(filters, flags), ...(await periodOf(api, flags)) });
      const answer = await api.get<JwtPage>(JWTS, {
        ...filter,
        per_page: flags.perPage,
        cursor: flags.cursor,
      });
      const { data, meta } = answer.body;
      if (meta.next_cursor) note(`There are more; add --cursor ${meta.next_cursor} for the next page.`);
      if (data.length === 0) note('None is recorded. Only key sets with record_jwts keep a ledger.');
      return result(answer, () => jwtTable(data));
    },
  });
}

function revokeCommand(): Command {
  const fields = [...selectionFlags(), reasonFlag()];
  return remoteCommand<Period & { yes?: boolean; dryRun?: boolean }>({
    usage: 'revoke',
    description:
      'withdraw the JWTs signed so far for a client, a subject or a jti, or for several together; counts them and asks first',
    flags: [
      ...fields,
      new Option('--dry-run', 'only count them'),
      new Option('--yes', 'do not count or ask'),
    ],
    examples: ['keyturn jwts revoke --sub user-1 --reason "laptop stolen"'],
    async run(api, flags) {
      const request: Record<string, unknown> = {
        ...fieldsOf(fields, flags),
        ...(await periodOf(api, flags)),
      };
      const named = REVOCATION_FIELDS.filter((field) => field in request);
      if (named.length === 0) throw usage('give at least one of --client, --sub and --jti');
      const path = `${JWTS}/revoke`;
      if (flags.dryRun || !flags.yes) {
        const counted = await api.call<Revoked>('POST', path, { ...request, dry_run: true });
        const terms = named.map((field) => `${field} ${quote(String(request[field]))}`);
        const which = `${liveJwts(counted.body.revoked)} of ${terms.join(' and ')}`;
        if (flags.dryRun) return result(counted, () => `It would revoke ${which}.`);
        await confirm(`This revokes ${which} for good, for verifiers that ask Keyturn.`);
      }
      const answer = await api.call<Revoked>('POST', path, request);
      return result(answer, ({ revoked }) => `Revoked ${liveJwts(revoked)}.`);
    },
  });
}

export function jwtsCommand(): Command {
  return group('jwts', 'search the ledger of issued JWTs, and withdraw them', [
    listCommand(),
    revokeCommand(),
  ]);
}
