import { existsSync, readFileSync, readdirSync } from 'node:fs';
import { isIP } from 'node:net';
import { delimiter, join } from 'node:path';
import {
  checkServerIdentity,
  createSecureContext,
  rootCertificates,
  type ConnectionOptions,
  type SecureContext,
  type SecureContextOptions,
  type SecureVersion,
} from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import { ConfigError, messageOf, systemCodeOf } from '../../core/errors.js';
import { decodeText, quote } from '../../core/text.js';
import type { ParameterValues } from './parameters.js';
import type { Security, Server } from './settings.js';

/** Where Debian, Red Hat, SUSE and macOS keep their trusted CAs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** Given none, Node would go by its own CAs, or check no revocation. */
function readPem(parameter: string, path: string): string {
  let text;
  try {
    text = decodeText('it', readFileSync(path));
  } catch (error) {
    // People put the key itself where its path belongs.
    const shown = parameter === 'sslkey' ? '' : ` ${quote(path)}`;
    throw new ConfigError(
      `cannot read the file of ${parameter}${shown}: ${systemCodeOf(error) ?? messageOf(error)}`,
    );
  }
  if (text.includes('-----END')) return text;
  throw new ConfigError(`the file of ${parameter} holds no PEM block`);
}

/** The files that `openssl rehash` has named. */
function hashedFiles(directory: string, name: RegExp): string[] {
  const files = existsSync(directory) ? readdirSync(directory) : [];
  return files.filter((file) => name.test(file)).map((file) => join(directory, file));
}

function systemRoots(): string[] {
  const { SSL_CERT_FILE, SSL_CERT_DIR, NODE_EXTRA_CA_CERTS } = process.env;
  const read = (file: string): string => readPem('sslrootcert=system', file);
  const bundle = SSL_CERT_FILE || SYSTEM_BUNDLES.find((file) => existsSync(file));
  const hashed = SSL_CERT_DIR?.split(delimiter).flatMap((directory) =>
    hashedFiles(directory, /^\w{8}\.\d+$/),
  );
  const others = [...(hashed ?? []), NODE_EXTRA_CA_CERTS ?? ''].filter((file) => existsSync(file));
  return [...(bundle ? [read(bundle)] : rootCertificates), ...others.map(read)];
}

function revocationLists({ sslcrl, sslcrldir }: ParameterValues): string[] {
  const hashed = sslcrldir ? hashedFiles(sslcrldir, /^\w{8}\.r\d+$/) : [];
  if (sslcrldir && hashed.length === 0)
    throw new ConfigError(`sslcrldir ${quote(sslcrldir)} holds no list that openssl rehash has named`);
  const text = [sslcrl ?? [], hashed]
    .flat()
    .map((file) => readPem('sslcrl', file))
    .join('\n');
  // Node reads only the first list of a text.
  const lists = text.match(/-----BEGIN X509 CRL-----[^-]*-----END X509 CRL-----/g) ?? [];
  if (text && lists.length === 0) throw new ConfigError('the file of sslcrl holds no revocation list');
  return lists;
}

function readOptions(given: ParameterValues): SecureContextOptions {
  const { sslrootcert, sslcert, sslkey } = given;
  const ownCertificate = given.sslcertmode !== 'disable';
  return {
    ...(sslrootcert && {
      ca: sslrootcert === 'system' ? systemRoots() : readPem('sslrootcert', sslrootcert),
    }),
    ...(sslcert && ownCertificate && { cert: readPem('sslcert', sslcert) }),
    ...(sslkey && ownCertificate && { key: readPem('sslkey', sslkey), passphrase: given.sslpassword }),
    crl: revocationLists(given),
    minVersion: given.ssl_min_protocol_version as SecureVersion | undefined,
    maxVersion: given.ssl_max_protocol_version as SecureVersion | undefined,
  };
}

/** The TLS files, read for each new connection. Only a first reading may fail: later the last good one stands in. */
export class TlsFiles {
  private lastGood: { options: SecureContextOptions; context: SecureContext } | undefined;

  constructor(private readonly given: ParameterValues) {}

  optionsFor({ host }: Server, security: Security): ConnectionOptions | false {
    if (security === 'clear') return false;
    return {
      secureContext: this.read(),
      ...(isIP(host) === 0 && { servername: host }),
      rejectUnauthorized: security !== 'unverified',
      checkServerIdentity: (_, certificate) =>
        security === 'full' ? checkServerIdentity(host, certificate) : undefined,
    };
  }

  read(): SecureContext {
    try {
      const options = readOptions(this.given);
      if (!this.lastGood || !isDeepStrictEqual(options, this.lastGood.options))
        this.lastGood = { options, context: createSecureContext(options) };
    } catch (error) {
      if (this.lastGood) return this.lastGood.context;
      if (error instanceof ConfigError) throw error;
      throw new ConfigError(
        `the database's TLS set-up was refused (${messageOf(error)}); check sslcert, sslkey, sslpassword and sslcrl`,
      );
    }
    return this.lastGood.context;
  }
}
