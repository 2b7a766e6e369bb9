import { X509Certificate, createPrivateKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { createSecureContext, type SecureContextOptions, type TLSSocket } from 'node:tls';
import { ConfigError, messageOf, systemCodeOf } from '../../core/errors.js';
import { memoize } from '../../core/memoize.js';
import { decodeText, quote } from '../../core/text.js';

export interface TlsFiles {
  cert: string;
  key: string;
  clientCa: string | undefined;
}

const BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----([^]*?)-----END \1-----/g;

/** The blocks are ASCII, so a note beside them may be in any code page. */
function textOf(bytes: Buffer): string {
  try {
    return decodeText('it', bytes);
  } catch {
    return bytes.toString('latin1');
  }
}

/** The file's blocks of one kind, cleaned of whatever an editor or a `cat` has left around their lines. */
export function readPem(flag: string, path: string, kind: 'CERTIFICATE' | 'PRIVATE KEY'): string {
  // People put the key itself where its path belongs.
  if (path.includes('-----BEGIN'))
    throw new ConfigError(`${flag} must be the path of a PEM file, not its content`);
  const refuse = (problem: string): ConfigError => new ConfigError(`${flag} ${quote(path)} ${problem}`);
  let text;
  try {
    text = textOf(readFileSync(path));
  } catch (error) {
    const cause = systemCodeOf(error) ?? messageOf(error);
    if (kind === 'CERTIFICATE') throw refuse(`cannot be read: ${cause}`);
    // The value is not repeated: it may be the key in base64, without its BEGIN line.
    throw new ConfigError(`${flag} cannot be read: ${cause}; it must be the path of a PEM file`);
  }
  const all = [...text.matchAll(BLOCK)];
  if (all.length !== text.split('-----BEGIN').length - 1) throw refuse('holds a PEM block that is cut short');
  const blocks = all.filter(([, label]) => label?.endsWith(kind));
  if (blocks.length === 0) throw refuse(`holds no PEM block "BEGIN ${kind}"`);
  const cleaned = blocks.map(([block]) => {
    if (block.includes('ENCRYPTED')) throw refuse('is encrypted; Keyturn needs it without a passphrase');
    const pem = `${block.replace(/\s*[\r\n]\s*/g, '\n')}\n`;
    try {
      if (kind === 'CERTIFICATE') new X509Certificate(pem);
      else createPrivateKey(pem);
    } catch {
      throw refuse(`holds a damaged ${kind.toLowerCase()}`);
    }
    return pem;
  });
  return cleaned.join('');
}

/** Reads the files, and makes sure that they fit together. */
export function loadTls({ cert, key, clientCa }: TlsFiles): SecureContextOptions {
  const options = {
    cert: readPem('--tls-cert', cert, 'CERTIFICATE'),
    key: readPem('--tls-key', key, 'PRIVATE KEY'),
    ...(clientCa !== undefined && { ca: readPem('--tls-client-ca', clientCa, 'CERTIFICATE') }),
    minVersion: 'TLSv1.2',
  } as const;
  if (!new X509Certificate(options.cert).checkPrivateKey(createPrivateKey(options.key))) {
    throw new ConfigError('--tls-key is not the key of the first certificate in --tls-cert');
  }
  try {
    createSecureContext(options);
  } catch (error) {
    throw new ConfigError(`--tls-cert cannot be used: ${messageOf(error)}`);
  }
  return options;
}

/** Reading a certificate costs more than an ES256 signature. */
const peerNamesOf = memoize((connection: Socket | Http2Session) => {
  const socket = ('goaway' in connection ? connection.socket : connection) as Partial<TLSSocket>;
  const certificate = socket.authorized ? socket.getPeerCertificate?.() : undefined;
  return certificate && (certificate.subjectaltname ?? '');
});

/** The names in the peer's verified certificate, as Node prints them. Undefined without one. */
export function subjectAltNameOf(connection: Socket | Http2Session | undefined): string | undefined {
  return connection && !connection.destroyed ? peerNamesOf(connection) : undefined;
}
