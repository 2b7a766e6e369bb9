import pg from 'pg';
import { messageOf, systemCodeOf } from '../core/errors.js';
import type { Outage } from './backend.js';

/** A failure to reach the server, or to hear from it. */
export class ConnectionError extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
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
  if (message.includes('does not support SSL')) {
    return { message: 'sslmode asks for TLS, which the server does not offer', lasting: true };
  }
  if (/CERT|UNABLE_TO_|^ERR_(TLS|SSL|OSSL)/.test(code)) {
    return {
      message: `its TLS set-up was refused (${message}); check the host name, sslmode, sslrootcert, sslcert and sslkey`,
      lasting: true,
    };
  }
  if (/password must be a|empty password/.test(message)) {
    return { message: 'the server wants a password; put it in the URL or in PGPASSWORD', lasting: true };
  }
  if (/^E(NOENT|ACCES|ISDIR)$/.test(code) && !message.startsWith('connect')) {
    return { message: `cannot read the file of sslrootcert, sslcert or sslkey (${message})`, lasting: true };
  }
  return { message: `${message}; check that the server is up, and its host and port`, lasting: false };
}

export function explainPostgres(error: unknown): Outage | undefined {
  if (error instanceof ConnectionError) return explainConnection(error);
  if (!(error instanceof pg.DatabaseError)) return undefined;
  const [, cure, lasting = false] = STATES.find(([states]) => states.test(error.code ?? '')) ?? [];
  if (cure !== undefined) return { message: `${error.message}; ${cure}`, lasting };
  // A query's error does not end the session, so this is the server refusing the connection's settings.
  if (error.severity !== 'FATAL' || !/^(22|42|55P02)/.test(error.code ?? '')) return undefined;
  return { message: `${error.message}; correct the URL's options`, lasting: true };
}
