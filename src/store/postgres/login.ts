import { statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import { ConfigError } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { linesOf, type ParameterValues } from './parameters.js';
import type { Server, Settings } from './settings.js';

const FIELD = /((?:[^:\\]|\\.)*)(?::|$)/g;

/** From the settings, or else from libpq's password file, which is read at each login. */
export function passwordFor({ given, user, database }: Settings, { host, port }: Server): string {
  if (given.password) return given.password;
  const file = given.passfile ?? join(homedir(), '.pgpass');
  const wanted = [[host, host.startsWith('/') && 'localhost'], [String(port)], [database], [user]];
  for (const line of linesOf(file)) {
    const fields = [...line.matchAll(FIELD)].map(([, field = '']) => field.replace(/\\(.)/g, '$1'));
    if (!fields[4] || !wanted.every((values, index) => ['*', ...values].includes(fields[index] ?? '')))
      continue;
    if ((statSync(file).mode & 0o077) === 0) return fields[4];
    throw new ConfigError(`others can read the password file ${quote(file)}; give it mode 0600`);
  }
  throw new ConfigError('the server wants a password; put it in the URL, PGPASSWORD or a passfile');
}

function refusalOf(
  { channel_binding, require_auth }: ParameterValues,
  method: string,
  bound: boolean,
): Error | undefined {
  if (channel_binding === 'require' && !bound)
    return new ConfigError(`channel_binding is require, and the server's login (${method}) has none`);
  const listed = require_auth?.replaceAll('!', '').split(',').includes(method);
  if (listed !== undefined && listed === require_auth?.startsWith('!'))
    return new ConfigError(`require_auth does not allow the server's login (${method})`);
  return undefined;
}

/**
 * Holds the server to `channel_binding` and `require_auth`. The driver would use any login that it is asked for, so
 * this ends the connection before a password leaves, or before a server that has proved nothing counts as ready.
 */
export function guardLogin({ connection }: pg.Client, given: ParameterValues): void {
  connection.prependListener('error', () => connection.stream.destroy());
  let refusal = refusalOf(given, 'none', false);
  const before = (event: string, judge: (message: { mechanisms: string[] }) => Error | undefined): void => {
    connection.prependListener(event, (message: { mechanisms: string[] }) => {
      const error = judge(message);
      if (error) connection.emit('error', error);
    });
  };
  before('authenticationCleartextPassword', () => (refusal = refusalOf(given, 'password', false)));
  before('authenticationMD5Password', () => (refusal = refusalOf(given, 'md5', false)));
  let scram = refusal;
  before('authenticationSASL', ({ mechanisms }) => {
    const bound = 'encrypted' in connection.stream && mechanisms.includes('SCRAM-SHA-256-PLUS');
    return (scram = refusalOf(given, 'scram-sha-256', bound));
  });
  // The driver checks the server's proof in this message, and fails if it is wrong.
  before('authenticationSASLFinal', () => (refusal = scram));
  before('readyForQuery', () => refusal);
}
