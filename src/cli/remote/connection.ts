import type { RequestOptions } from 'node:https';
import type { Command, Option } from 'commander';
import { ConfigError, messageOf } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { hostOf, isLoopback, socketAddress, socketPathOf } from '../../transports/net/address.js';
import { flag, milliseconds, readSwitch, switchFlag } from '../flags.js';
import { readSetting } from '../input.js';

export interface ConnectionFlags {
  url: string;
  tokenFile?: string;
  caCert?: string;
  clientCert?: string;
  clientKey?: string;
  allowPlaintext?: boolean;
  timeout: number;
}

export interface Credential {
  secret: string;
  /** Where it was read from, for messages. */
  source: string;
}

export interface Connection {
  /** The address, for messages. */
  name: string;
  /** `path` is what a proxy puts before the API's paths. */
  options: RequestOptions & { path: string };
  timeout: number;
  /** Read only for the calls that need it. */
  credential(): Promise<Credential | undefined>;
}

export function connectionFlags(): Option[] {
  return [
    flag('--url <url>', "the server's --listen address; also unix:PATH").default('http://127.0.0.1:8480'),
    flag('--token-file <file>', 'holds the credential, in place of KEYTURN_TOKEN'),
    flag('--ca-cert <file>', 'trust only these PEM CAs'),
    flag('--client-cert <file>', 'a PEM certificate, for mutual TLS'),
    flag('--client-key <file>', 'its PEM private key'),
    switchFlag('--allow-plaintext', 'send the credential without TLS to an address that is not loopback'),
    // An HSM may take two minutes over an RSA key.
    flag('--timeout <duration>', 'for an answer').argParser(milliseconds).default(150_000, '150s'),
  ];
}

function parseUrl(text: string): Pick<Connection, 'name' | 'options'> {
  if (text.startsWith('unix:')) {
    const socketPath = socketPathOf(text);
    socketAddress('--url', socketPath);
    return { name: text, options: { protocol: 'http:', socketPath, path: '' } };
  }
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password || url.search || url.hash) {
    // Not repeated, since it may hold a password.
    throw new ConfigError(
      '--url (KEYTURN_URL) must look like http://127.0.0.1:8480, https://HOST or unix:PATH, with no user name or query',
    );
  }
  const path = url.pathname.replace(/\/+$/, '');
  const hostname = hostOf(url);
  return { name: url.origin + path, options: { protocol: url.protocol, hostname, port: url.port, path } };
}

async function tlsOptions({ caCert, clientCert, clientKey }: ConnectionFlags): Promise<RequestOptions> {
  if ((clientCert === undefined) !== (clientKey === undefined)) {
    throw new ConfigError('mutual TLS needs both --client-cert and --client-key');
  }
  const [{ readPem }, { createSecureContext }] = await Promise.all([
    import('../../transports/net/tls.js'),
    import('node:tls'),
  ]);
  const options = {
    ca: caCert === undefined ? undefined : readPem('--ca-cert', caCert, 'CERTIFICATE'),
    cert: clientCert === undefined ? undefined : readPem('--client-cert', clientCert, 'CERTIFICATE'),
    key: clientKey === undefined ? undefined : readPem('--client-key', clientKey, 'PRIVATE KEY'),
  };
  try {
    createSecureContext(options);
  } catch (error) {
    throw new ConfigError(`--client-cert and --client-key cannot be used together: ${messageOf(error)}`);
  }
  return options;
}

async function readCredential(
  file: string | undefined,
  fromVariable: boolean,
): Promise<Credential | undefined> {
  let [secret, source] = [process.env.KEYTURN_TOKEN?.trim(), 'KEYTURN_TOKEN'];
  if (file !== undefined) {
    if (secret && fromVariable) {
      throw new ConfigError(
        'both KEYTURN_TOKEN and KEYTURN_TOKEN_FILE are set; unset one, or pass --token-file',
      );
    }
    source = `${quote(file)} (${fromVariable ? 'KEYTURN_TOKEN_FILE' : '--token-file'})`;
    secret = await readSetting(file, source);
  }
  if (!secret) return undefined;
  if (secret.length > 16_000)
    throw new ConfigError(`${source} is too long: a request's headers may take 16 KiB`);
  if (!/^[\x21-\x7e]+$/.test(secret)) {
    throw new ConfigError(`${source} must hold the credential and nothing else`);
  }
  return { secret, source };
}

export async function connectionOf(command: Command): Promise<Connection> {
  const flags = command.opts<ConnectionFlags>();
  const { name, options } = parseUrl(flags.url.trim());
  const isTls = options.protocol === 'https:';
  if (!isTls && (flags.caCert ?? flags.clientCert ?? flags.clientKey) !== undefined) {
    throw new ConfigError(`--ca-cert, --client-cert and --client-key need an https:// --url, not ${name}`);
  }
  const isExposed = !isTls && !options.socketPath && !isLoopback(options.hostname ?? '');
  const credential = async (): Promise<Credential | undefined> => {
    const found = await readCredential(flags.tokenFile, command.getOptionValueSource('tokenFile') === 'env');
    if (found && isExposed && !readSwitch(flags.allowPlaintext, '--allow-plaintext')) {
      throw new ConfigError(
        `the credential would go to ${name} in clear text; use https://, or pass --allow-plaintext`,
      );
    }
    return found;
  };
  let read: Promise<Credential | undefined> | undefined;
  return {
    name,
    options: { ...(isTls && (await tlsOptions(flags))), ...options },
    timeout: flags.timeout,
    // Once, since the file may be a pipe.
    credential: () => (read ??= credential()),
  };
}
