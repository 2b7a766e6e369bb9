import pg from 'pg';
import { ConfigError, messageOf, systemCodeOf } from '../../core/errors.js';
import { Outage } from '../backend.js';

export function offersNoTls(error: unknown): boolean {
  return messageOf(error).includes('does not support SSL');
}

/** Whether the server may have refused a connection for having, or lacking, TLS. Poolers word it their own way. */
export function isAboutTls(error: unknown): boolean {
  if (!(error instanceof pg.DatabaseError)) return offersNoTls(error);
  return error.code === '28000' || /SSL|TLS/i.test(error.message);
}

/** By SQLSTATE: the cure, and whether the set-up is at fault. The server's own words hold no SQL for these. */
const STATES: [RegExp, string, boolean][] = [
  [/^28P01/, 'check the user and the password', true],
  [/^28/, "check the user, sslmode and the server's pg_hba.conf", true],
  [/^3D000/, 'create it, or correct its name in the URL', true],
  [/^(3F000|42501)/, "give Keyturn's user the right to create and use tables in its schema", true],
  [/^(42P07|42710)/, 'give Keyturn a database or schema of its own', true],
  [/^42P01/, "wait for its restore to end, or check that it is Keyturn's", false],
  [/^(25006|55000)/, 'connect to the primary', false],
  [/^(08|25P03|40|53|55P03|57|58)/, 'try again', false],
];

/** Of a failure to reach the server, or to hear from it. */
export function explainConnection(error: unknown): Outage {
  const message = messageOf(error);
  if (error instanceof Outage) return error;
  if (error instanceof ConfigError) return new Outage(message, true);
  if (offersNoTls(error)) return new Outage('sslmode asks for TLS, which the server does not offer', true);
  if (/CERT|CRL|UNABLE_TO_|^ERR_(TLS|SSL|OSSL)/.test(systemCodeOf(error) ?? '')) {
    return new Outage(
      `its TLS set-up was refused (${message}); check the host name, sslmode, sslrootcert, sslcert and sslkey`,
      true,
    );
  }
  return new Outage(`${message}; check that the server is up, and its host and port`);
}

/** For a server that answers, and is not the one to use. */
export function notPrimary(reason: string): Outage {
  return new Outage(`${reason}; connect to the primary`);
}

/** Why each of several servers could not be used. */
export function noPrimary(failures: [server: string, error: Error][]): Outage {
  const causes = failures.map(([server, error]) => `${server}: ${(explainPostgres(error) ?? error).message}`);
  const lasting = failures.every(([, error]) => explainPostgres(error)?.lasting);
  return new Outage(`no server is a primary that can be used (${causes.join(' | ')})`, lasting);
}

export function explainPostgres(error: unknown): Outage | undefined {
  if (error instanceof Outage) return error;
  if (!(error instanceof pg.DatabaseError)) return undefined;
  const [, cure, lasting] = STATES.find(([states]) => states.test(error.code ?? '')) ?? [];
  if (cure !== undefined) return new Outage(`${error.message}; ${cure}`, lasting);
  // A query's error does not end the session, so this is the server refusing the connection's settings.
  if (error.severity !== 'FATAL' || !/^(22|42|55P02)/.test(error.code ?? '')) return undefined;
  return new Outage(`${error.message}; correct the URL's options`, true);
}
