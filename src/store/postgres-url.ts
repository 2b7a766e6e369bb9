import { ConfigError } from '../core/errors.js';
import { quote } from '../core/text.js';

const SSL_MODES = ['disable', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'];
/** The driver ignores any other, so a misspelt sslmode would mean clear text. */
const PARAMETERS = [
  ...['host', 'port', 'user', 'password', 'application_name', 'options'],
  ...['sslmode', 'sslrootcert', 'sslcert', 'sslkey'],
];
const EXAMPLE = 'postgres://keyturn@db.example.com:5432/keyturn?sslmode=verify-full';

export interface DatabaseUrl {
  /** For the driver. */
  connectionString: string;
  /** For messages. */
  name: string;
}

/** Whether the location was meant for a server, however badly it came out. Such a one is never taken for a file. */
export function isUrl(location: string): boolean {
  return /[:=]/.test(location) && !/^\.{0,2}\/(?!\/)/.test(location);
}

/** No message repeats the text: in a mistyped URL the password may be anywhere. */
function refuse(problem: string): ConfigError {
  return new ConfigError(`the database URL ${problem}; write it like ${EXAMPLE}`);
}

function parse(text: string): URL {
  try {
    // A URL for a Unix socket may have a user and no host.
    const url = new URL(text.replace(/^([^/]*\/\/)[^/]*@\//, '$1/'));
    decodeURIComponent(text);
    if (!/#|([^?&]|\?.*\?)password=/i.test(text) && !url.pathname.includes('@')) return url;
  } catch {
    // Refused below.
  }
  throw refuse('is malformed: check its port, and percent-encode any of @ : / ? # % & = in the password');
}

function checkParameters({ search, searchParams }: URL): void {
  // What follows a stray ? or & in a password looks like a parameter.
  const shown = (text: string): string => (/@|password=/i.test(search) ? '' : ` (${quote(text)})`);
  for (const [name, value] of searchParams) {
    if (!PARAMETERS.includes(name)) {
      throw refuse(`has a parameter${shown(name)} that is not one of ${PARAMETERS.join(', ')}`);
    }
    if (name === 'sslmode' && !SSL_MODES.includes(value)) {
      throw refuse(`has an sslmode${shown(value)} that is not one of ${SSL_MODES.join(', ')}`);
    }
    if (name === 'port' && !(/^\d+$/.test(value) && Number(value) < 65_536)) {
      throw refuse(`has a port${shown(value)} that is not a number up to 65535`);
    }
  }
}

export function parseUrl(location: string): DatabaseUrl {
  const text = location.trim().replaceAll(' ', '%20');
  if (!/^postgres(ql)?:\/\//i.test(text)) {
    throw refuse('must start with postgres:// (or, for a SQLite file with : or = in its name, with ./)');
  }
  const url = parse(text);
  checkParameters(url);
  const [host, port] = [
    url.searchParams.get('host') || url.hostname,
    url.searchParams.get('port') || url.port,
  ];
  if (!host) throw refuse('names no host');
  const user = url.username && `${url.username}${url.password && ':***'}@`;
  return {
    // The driver reads these modes so today, and warns that a later version will check less.
    connectionString: text.replace(/(?<=[?&]sslmode=)(prefer|require|verify-ca)\b/g, 'verify-full'),
    name: `postgres://${user}${host}${port && `:${port}`}${url.pathname}`,
  };
}
