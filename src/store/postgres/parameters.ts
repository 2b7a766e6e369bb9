import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { ConfigError } from '../../core/errors.js';
import { decodeText, quote } from '../../core/text.js';
import { parseUrl, refuseUrl, type Pairs } from './url.js';

interface Parameter {
  variable?: string;
  /** The values that Keyturn can honour, and how a message says so. */
  rule?: [RegExp, string];
}

function oneOf(...values: string[]): [RegExp, string] {
  return [new RegExp(`^(${values.join('|')})$`), `one of ${values.join(', ')}`];
}

const NUMBER: [RegExp, string] = [/^-?\d{1,6}$/, 'a whole number'];
const TLS_VERSION = oneOf('TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3');
const LOGIN = '(password|md5|scram-sha-256|none|gss|sspi|oauth)';

/** libpq's parameters. Any other is refused, since a misspelt sslmode would mean clear text. */
const PARAMETERS = {
  host: { variable: 'PGHOST' },
  hostaddr: { variable: 'PGHOSTADDR' },
  port: { variable: 'PGPORT', rule: [/^[\d,]*$/, 'a number'] },
  dbname: { variable: 'PGDATABASE' },
  user: { variable: 'PGUSER' },
  password: { variable: 'PGPASSWORD' },
  passfile: { variable: 'PGPASSFILE' },
  service: { variable: 'PGSERVICE' },
  options: { variable: 'PGOPTIONS' },
  application_name: { variable: 'PGAPPNAME' },
  fallback_application_name: {},
  connect_timeout: { variable: 'PGCONNECT_TIMEOUT', rule: NUMBER },
  keepalives: { rule: NUMBER },
  keepalives_idle: { rule: NUMBER },
  target_session_attrs: {
    variable: 'PGTARGETSESSIONATTRS',
    rule: oneOf('read-write', 'primary', 'any', 'prefer-standby'),
  },
  channel_binding: { variable: 'PGCHANNELBINDING', rule: oneOf('require', 'prefer', 'disable') },
  require_auth: {
    variable: 'PGREQUIREAUTH',
    rule: [
      new RegExp(`^(${LOGIN}(,${LOGIN})*|!${LOGIN}(,!${LOGIN})*)$`),
      'a list like scram-sha-256,md5 or !password,!none',
    ],
  },
  sslmode: {
    variable: 'PGSSLMODE',
    rule: oneOf('disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'),
  },
  sslnegotiation: { variable: 'PGSSLNEGOTIATION', rule: oneOf('postgres', 'direct') },
  sslrootcert: { variable: 'PGSSLROOTCERT' },
  sslcert: { variable: 'PGSSLCERT' },
  sslkey: { variable: 'PGSSLKEY' },
  sslpassword: {},
  sslcertmode: { variable: 'PGSSLCERTMODE', rule: oneOf('allow', 'disable') },
  sslcrl: { variable: 'PGSSLCRL' },
  sslcrldir: { variable: 'PGSSLCRLDIR' },
  ssl_min_protocol_version: { variable: 'PGSSLMINPROTOCOLVERSION', rule: TLS_VERSION },
  ssl_max_protocol_version: { variable: 'PGSSLMAXPROTOCOLVERSION', rule: TLS_VERSION },
  gssencmode: { variable: 'PGGSSENCMODE', rule: oneOf('disable', 'prefer') },
  client_encoding: { rule: [/^(utf-?8|unicode|auto)$/i, 'UTF8'] },
} satisfies Record<string, Parameter>;

/** Taken, and of no effect: nothing rests on them. Hosted providers add the last two. */
const IGNORED = [
  ...['keepalives_interval', 'keepalives_count', 'tcp_user_timeout', 'load_balance_hosts'],
  ...['sslcompression', 'sslsni', 'krbsrvname', 'gsslib', 'gssdelegation', 'pgbouncer', 'supa'],
];

/** An empty value of these, as from a shell variable that is not set, must not pass for none. */
const NEVER_EMPTY = ['sslmode', 'channel_binding'];

/** Older ways to write sslmode=require. */
const ALIASES = ['ssl=true', 'requiressl=1'];

type Name = keyof typeof PARAMETERS;
export type ParameterValues = Partial<Record<Name, string>>;
const TABLE = new Map<string, Parameter>(Object.entries(PARAMETERS));

/** Gets what is wrong, around the offending text. */
type Refuse = (before: string, text: string, after: string) => Error;

function checked(pairs: Pairs, refuse: Refuse): ParameterValues {
  const given = pairs.flatMap(([name, value]): Pairs => {
    if (ALIASES.includes(`${name}=${value}`)) return [['sslmode', 'require']];
    if (IGNORED.includes(name)) return [];
    const parameter = TABLE.get(name);
    if (!parameter) throw refuse('a parameter', name, 'that Keyturn does not take');
    if (value === '' && !NEVER_EMPTY.includes(name)) return [];
    if (parameter.rule?.[0].test(value) === false)
      throw refuse(`a value of ${name}`, value, `that is not ${parameter.rule[1]}`);
    return [[name, value]];
  });
  return Object.fromEntries(given);
}

function fromLocation(location: string): ParameterValues {
  // What follows a stray ?, & or space in a password looks like a parameter.
  const hidden = /\?.*@|password\s*=/i.test(location);
  return checked(parseUrl(location), (before, text, after) =>
    refuseUrl(`has ${before}${hidden ? '' : ` (${quote(text)})`} ${after}`),
  );
}

function refuseIn(source: string): Refuse {
  return (before, text, after) => new ConfigError(`${source} has ${before} (${quote(text)}) ${after}`);
}

/** A file's lines, or none if it cannot be read. */
export function linesOf(path: string): string[] {
  try {
    return decodeText(path, readFileSync(path)).split(/\r?\n/);
  } catch {
    return [];
  }
}

function fromService(service: string, env: NodeJS.ProcessEnv): ParameterValues {
  const files = [
    env.PGSERVICEFILE || join(homedir(), '.pg_service.conf'),
    join(env.PGSYSCONFDIR || '/etc/postgresql-common', 'pg_service.conf'),
  ];
  for (const file of files) {
    const lines = linesOf(file).map((line) => line.trim());
    const start = lines.indexOf(`[${service}]`);
    if (start < 0) continue;
    const end = lines.findIndex((line, index) => index > start && line.startsWith('['));
    const pairs = lines.slice(start + 1, end < 0 ? undefined : end).flatMap((line): Pairs => {
      if (/^(#|$)/.test(line)) return [];
      const [, name, value] = /^(\w+)\s*=\s*(.*)$/.exec(line) ?? [];
      if (name && value !== undefined) return [[name, value]];
      throw new ConfigError(`${quote(file)} has a line under [${service}] that is not NAME=VALUE`);
    });
    return checked(pairs, refuseIn(quote(file)));
  }
  throw new ConfigError(
    `the database service ${quote(service)} is in neither ${files.map(quote).join(' nor ')}`,
  );
}

/** The location's parameters, then those of its service, and then the variables for what is still open. */
export function readParameters(location: string, env: NodeJS.ProcessEnv): ParameterValues {
  const own = fromLocation(location);
  const asksForTls =
    own.sslrootcert ??
    own.sslcert ??
    own.sslkey ??
    own.sslcrl ??
    own.sslcrldir ??
    own.ssl_min_protocol_version;
  // A variable that may be meant for another program does not switch off what the location asks to have checked.
  if (asksForTls && env.PGSSLMODE !== 'verify-ca') own.sslmode ??= 'verify-full';
  const service = own.service ?? env.PGSERVICE;
  const parameters = { ...(service && fromService(service, env)), ...own };
  // Nor does the service that such a variable names check less than PGSSLMODE asks.
  const isWeak =
    !own.service && !own.sslmode && !/^(prefer|require|verify-full)$/.test(parameters.sslmode ?? '');
  if (isWeak && /^(prefer|require|verify-)/.test(env.PGSSLMODE ?? '')) delete parameters.sslmode;
  for (const [name, { variable }] of TABLE) {
    const value = variable && env[variable];
    if (value && !(name in parameters))
      Object.assign(parameters, checked([[name, value]], refuseIn(variable)));
  }
  if (env.PGREQUIRESSL === '1') parameters.sslmode ??= 'require';
  return parameters;
}
