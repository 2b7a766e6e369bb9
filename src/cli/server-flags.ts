import type { Option } from 'commander';
import { ConfigError } from '../core/errors.js';
import { DEFAULT_SET } from '../core/keys/settings.js';
import { parseAddress, socketAddress, socketPathOf } from '../transports/net/address.js';
import type { ServerOptions } from '../server/options.js';
import type { TlsFiles } from '../transports/net/tls.js';
import { flag, milliseconds, millisecondsOrOff, readSwitch, switchFlag } from './flags.js';
import { issuerFlags, jwtCallerOptions, type IssuerFlags } from './issuer-flags.js';

export interface ServerFlags extends IssuerFlags {
  listen: string;
  grpcListen: string;
  publicListen: string;
  probeListen: string;
  kubernetesSocket: string;
  kubernetesKeySet: string;
  tlsCert?: string;
  tlsKey?: string;
  tlsClientCa?: string;
  allowPlaintext?: boolean;
  allowUnlogged?: boolean;
  requestTimeout: number;
  idleTimeout: number;
  maxConnectionAge: number;
  shutdownDelay: number;
}

export function serverFlags(): Option[] {
  return [
    flag('--listen <address>', 'REST, Connect, gRPC, gRPC-Web, JWKS, health, metrics, console').default(
      '127.0.0.1:8480',
    ),
    flag('--grpc-listen <address>', 'gRPC, the fast way to sign; also unix:PATH or off').default(
      '127.0.0.1:8481',
    ),
    flag('--public-listen <address>', 'JWKS, discovery and /healthz alone').default('off'),
    flag('--probe-listen <address>', '/healthz, /readyz and /metrics alone, never with TLS').default('off'),
    flag('--kubernetes-socket <path>', "a Unix socket for Kubernetes' ExternalJWTSigner").default('off'),
    flag('--kubernetes-key-set <name>', 'the key set that signs for Kubernetes').default(DEFAULT_SET),
    flag('--tls-cert <file>', 'the PEM certificate chain of the listeners'),
    flag('--tls-key <file>', 'its PEM private key'),
    flag('--tls-client-ca <file>', 'require client certificates from these PEM CAs'),
    switchFlag('--allow-plaintext', 'take credentials without TLS on an address that is not loopback'),
    switchFlag('--allow-unlogged', 'release JWTs without waiting for their log lines, which may be lost'),
    flag('--request-timeout <duration>', 'for a request to arrive')
      .argParser(milliseconds)
      .default(30_000, '30s'),
    flag('--idle-timeout <duration>', 'for a connection with no traffic')
      .argParser(milliseconds)
      .default(300_000, '5m'),
    flag(
      '--max-connection-age <duration>',
      'after which a caller is asked to reconnect, so that new replicas get load',
    )
      .argParser(millisecondsOrOff)
      .default(0, 'off'),
    flag('--shutdown-delay <duration>', 'for which /readyz fails after SIGTERM while calls are still served')
      .argParser(millisecondsOrOff)
      .default(0, '0s'),
    ...issuerFlags(),
  ];
}

function tlsFiles({ tlsCert: cert, tlsKey: key, tlsClientCa: clientCa }: ServerFlags): TlsFiles | undefined {
  if (cert !== undefined && key !== undefined) {
    // Taken as unset, a mistake in a template would let in callers without a certificate.
    if (clientCa === undefined && process.env.KEYTURN_TLS_CLIENT_CA === '')
      throw new ConfigError(
        'KEYTURN_TLS_CLIENT_CA is empty; name the CAs, or unset it to require no client certificate',
      );
    return { cert, key, clientCa };
  }
  if ((cert ?? key ?? clientCa) !== undefined)
    throw new ConfigError('TLS needs both --tls-cert and --tls-key');
  return undefined;
}

export function serverOptions(flags: ServerFlags): ServerOptions {
  const socket = flags.kubernetesSocket;
  if (/^(true|false|on|yes|no|0|1)$/i.test(socket))
    throw new ConfigError(`--kubernetes-socket takes a path or off, not ${socket}`);
  const http = parseAddress('--listen', flags.listen);
  if (!http) throw new ConfigError('--listen cannot be off, since it serves the JWKS');
  return {
    addresses: {
      http,
      grpc: parseAddress('--grpc-listen', flags.grpcListen),
      public: parseAddress('--public-listen', flags.publicListen),
      probe: parseAddress('--probe-listen', flags.probeListen),
      kubernetes: socket === 'off' ? undefined : socketAddress('--kubernetes-socket', socketPathOf(socket)),
    },
    tls: tlsFiles(flags),
    allowPlaintext: readSwitch(flags.allowPlaintext, '--allow-plaintext'),
    timeouts: {
      request: flags.requestTimeout,
      idle: flags.idleTimeout,
      connectionAge: flags.maxConnectionAge,
    },
    shutdownDelay: flags.shutdownDelay,
    jwtCallers: jwtCallerOptions(flags),
  };
}
