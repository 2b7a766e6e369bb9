import { userInfo } from 'node:os';
import { ConfigError } from '../../core/errors.js';
import { readParameters, type ParameterValues } from './parameters.js';
import { refuseUrl } from './url.js';

/** How the server is known: by its certificate's chain and name, by the chain alone, or not at all. */
export type Security = 'full' | 'chain' | 'unverified' | 'clear';

export interface Server {
  /** The name for its certificate and the password file, or a socket's directory. */
  host: string;
  /** Where to connect. */
  address: string;
  port: number;
  /** The second is tried if the server refuses the first for having, or lacking, TLS. */
  security: [Security, Security?];
}

export interface Settings {
  /** For messages, without a password. */
  name: string;
  servers: Server[];
  user: string;
  database: string;
  given: ParameterValues;
}

/** Unlike libpq, this never takes TLS unverified unless `no-verify` says so, and `prefer` never means clear text. */
function securityOf({
  sslmode,
  sslrootcert,
  sslcert,
  channel_binding,
  sslnegotiation,
}: ParameterValues): Server['security'] {
  const system = sslrootcert === 'system';
  const needsTls = system || channel_binding === 'require' || sslnegotiation === 'direct';
  if (sslmode === 'disable' && needsTls) {
    throw new ConfigError(
      'sslmode=disable contradicts sslrootcert=system, channel_binding=require and sslnegotiation=direct',
    );
  }
  if (sslmode === 'no-verify' && system)
    throw new ConfigError('sslmode=no-verify contradicts sslrootcert=system');
  if (sslmode === 'disable') return ['clear'];
  if (sslmode === 'no-verify') return ['unverified'];
  // Anyone can get a certificate from a public CA, so there only the name tells the server.
  if (sslmode === 'verify-ca' && sslrootcert && !system) return ['chain'];
  if (needsTls || (sslmode && sslmode !== 'allow')) return ['full'];
  return !sslmode && (sslrootcert ?? sslcert) ? ['full', 'clear'] : ['clear', 'full'];
}

function listOf(text: string | undefined): string[] {
  return text?.split(',') ?? [];
}

function serversOf(given: ParameterValues): Server[] {
  const [hosts, addresses, ports] = [listOf(given.host), listOf(given.hostaddr), listOf(given.port)];
  const count = hosts.length || addresses.length;
  if ((addresses.length > 0 && addresses.length !== count) || (ports.length > 1 && ports.length !== count)) {
    throw refuseUrl('must have one hostaddr for each host or none, and one port for each or for all');
  }
  return Array.from({ length: count || 1 }, (_, index) => {
    const address = addresses[index] || hosts[index];
    if (!address) throw refuseUrl('names no host, and neither does PGHOST');
    const port = Number((ports[index] ?? ports[0]) || 5432);
    if (port > 65_535) throw refuseUrl('has a port above 65535');
    const security: Server['security'] = address.startsWith('/') ? ['clear'] : securityOf(given);
    return { host: hosts[index] || address, address, port, security };
  });
}

export function nameOf({ host, port }: Server): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** Reads a connection string and the PG* variables, as libpq does. */
export function readSettings(location: string, env = process.env): Settings {
  const given = readParameters(location, env);
  const servers = serversOf(given);
  const user = given.user ?? (env.USER || userInfo().username);
  const database = given.dbname ?? user;
  const name = `postgres://${user}${given.password ? ':***' : ''}@${servers.map(nameOf).join()}/${database}`;
  return { name, servers, user, database, given };
}
