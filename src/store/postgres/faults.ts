import pg from 'pg';
import { ConfigError, messageOf, systemCodeOf } from '../../core/errors.js';
import type { Outage } from '../backend.js';

/** A failure to reach the server, or to hear from it. */
export class ConnectionError extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
}

/** A server that answers, and is not the one to use. */
export class NotPrimary extends Error {}

/** Why each of several servers could not be used. */
export class NoPrimary extends Error {
  constructor(readonly failures: [server: string, error: Error][]) {
    super('no server is a primary that can be used');
  }
}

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

function explainConnection({ message, cause }: ConnectionError): Outage {
  const code = systemCodeOf(cause) ?? '';
  if (cause instanceof ConfigError) return { message, lasting: true };
  if (offersNoTls(cause)) {
    return { message: 'sslmode asks for TLS, which the server does not offer', lasting: true };
  }
  if (/CERT|CRL|UNABLE_TO_|^ERR_(TLS|SSL|OSSL)/.test(code)) {
    return {
      message: `its TLS set-up was refused (${message}); check the host name, sslmode, sslrootcert, sslcert and sslkey`,
      lasting: true,
    };
  }
  return { message: `${message}; check that the server is up, and its host and port`, lasting: false };
}

export function explainPostgres(error: unknown): Outage | undefined {
  if (error instanceof NoPrimary) {
    const outages = error.failures.map(([server, failure]) => {
      const { message, lasting } = explainPostgres(failure) ?? { message: failure.message, lasting: false };
      return { message: `${server}: ${message}`, lasting };
    });
    const causes = outages.map(({ message }) => message).join(' | ');
    return { message: `${error.message} (${causes})`, lasting: outages.every(({ lasting }) => lasting) };
  }
  if (error instanceof NotPrimary)
    return { message: `${error.message}; connect to the primary`, lasting: false };
  if (error instanceof ConnectionError) return explainConnection(error);
  if (!(error instanceof pg.DatabaseError)) return undefined;
  const [, cure, lasting = false] = STATES.find(([states]) => states.test(error.code ?? '')) ?? [];
  if (cure !== undefined) return { message: `${error.message}; ${cure}`, lasting };
  // A query's error does not end the session, so this is the server refusing the connection's settings.
  if (error.severity !== 'FATAL' || !/^(22|42|55P02)/.test(error.code ?? '')) return undefined;
  return { message: `${error.message}; correct the URL's options`, lasting: true };
}
