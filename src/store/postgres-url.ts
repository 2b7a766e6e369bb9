import { ConfigError } from '../core/errors.js';
import { quote } from '../core/text.js';

const SSL_MODES = ['disable', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'];
const EXAMPLE = 'postgres://keyturn@db.example.com:5432/keyturn?sslmode=verify-full';

/** Whether the location was meant as a URL, however badly it came out. Such a one is never taken for a file. */
export function isUrl(location: string): boolean {
  return /^\s*([a-z][a-z0-9+]*:\/\/|postgres(ql)?:|jdbc:)|\bpassword=|:[^/]*@/i.test(location);
}

/** Checks a database URL, and returns it as messages may show it. */
export function describeUrl(location: string): string {
  // No message repeats the text: in a mistyped URL the password may be anywhere.
  const refuse = (problem: string): ConfigError =>
    new ConfigError(`the database URL ${problem}; write it like ${EXAMPLE}`);
  if (!/^postgres(ql)?:\/\//i.test(location)) throw refuse('must start with postgres://');
  // A URL for a Unix socket may have a user and no host.
  const text = location.replace(/^([^/]*\/\/[^/]*@)\//, '$1localhost/');
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || location.includes('#') || url.pathname.includes('@') || /(^\?|&)[^=&]*@/.test(url.search)) {
    throw refuse('is malformed: check its port, and percent-encode any of @ : / ? # % in the password');
  }
  const sslMode = url.searchParams.get('sslmode');
  if (sslMode !== null && !SSL_MODES.includes(sslMode)) {
    throw refuse(`has sslmode ${quote(sslMode)}, which is not one of ${SSL_MODES.join(', ')}`);
  }
  const user = url.username && `${url.username}${url.password && ':***'}@`;
  return `postgres://${user}${url.searchParams.get('host') ?? url.host}${url.pathname}`;
}
