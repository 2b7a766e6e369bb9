import type { Option } from 'commander';
import type { Scope } from '../core/clients.js';
import { ConfigError } from '../core/errors.js';
import { DEFAULT_SET } from '../core/settings.js';
import { quote } from '../core/text.js';
import { hostOf, isLoopback, parseAddress, socketAddress } from '../server/address.js';
import type { IdentityProviderOptions } from '../server/identity-provider.js';
import type { ServerOptions } from '../server/options.js';
import type { TlsFiles } from '../server/tls.js';
import { flag, milliseconds, readSwitch, switchFlag } from './flags.js';

export interface ServerFlags {
  listen: string;
  grpcListen: string;
  publicListen: string;
  kubernetesSocket: string;
  kubernetesKeySet: string;
  tlsCert?: string;
  tlsKey?: string;
  tlsClientCa?: string;
  allowPlaintext?: boolean;
  requestTimeout: number;
  idleTimeout: number;
  oidcIssuer?: string;
  oidcAudience?: string;
  oidcJwksUrl?: string;
  oidcScopeClaim: string;
  oidcScopeMap?: string;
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
    flag('--kubernetes-socket <path>', "a Unix socket for Kubernetes' ExternalJWTSigner").default('off'),
    flag('--kubernetes-key-set <name>', 'the key set that signs for Kubernetes').default(DEFAULT_SET),
    flag('--tls-cert <file>', 'the PEM certificate chain of the listeners'),
    flag('--tls-key <file>', 'its PEM private key'),
    flag('--tls-client-ca <file>', 'require client certificates from these PEM CAs'),
    switchFlag('--allow-plaintext', 'take credentials without TLS on an address that is not loopback'),
    flag('--request-timeout <duration>', 'for a request to arrive')
      .argParser(milliseconds)
      .default(30_000, '30s'),
    flag('--idle-timeout <duration>', 'for a connection with no traffic')
      .argParser(milliseconds)
      .default(300_000, '5m'),
    flag('--oidc-issuer <iss>', 'accept JWTs of this identity provider as credentials'),
    flag('--oidc-audience <aud>', 'the audience that they must name'),
    flag('--oidc-jwks-url <url>', "the provider's JWKS"),
    flag('--oidc-scope-claim <name>', 'the claim that grants scopes').default('groups'),
    flag('--oidc-scope-map <pairs>', 'its values and their scopes, such as security=admin,support=read'),
  ];
}

function tlsFiles({ tlsCert: cert, tlsKey: key, tlsClientCa: clientCa }: ServerFlags): TlsFiles | undefined {
  if (cert !== undefined && key !== undefined) {
    // Taken as unset, a template's slip would let in callers without a certificate.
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

function scopePair(pair: string): [string, Scope] {
  const [, value, scope] = /^(.+)=(read|admin)$/s.exec(pair.trim()) ?? [];
  if (value === undefined) {
    throw new ConfigError(
      `--oidc-scope-map has ${quote(pair)}; write VALUE=read or VALUE=admin, and \\, for a comma in VALUE`,
    );
  }
  return [value.trim().replaceAll('\\,', ','), scope as Scope];
}

function identityProvider(flags: ServerFlags): IdentityProviderOptions | undefined {
  const { oidcIssuer: issuer, oidcAudience: audience, oidcJwksUrl: url, oidcScopeMap: map } = flags;
  if ((issuer ?? audience ?? url ?? map) === undefined) return undefined;
  if (!issuer || !audience || !url || !map) {
    throw new ConfigError(
      'sign-in needs all of --oidc-issuer, --oidc-audience, --oidc-jwks-url and --oidc-scope-map',
    );
  }
  if (flags.oidcScopeClaim === '') throw new ConfigError('--oidc-scope-claim must not be empty');
  const jwksUrl = URL.canParse(url) ? new URL(url) : undefined;
  const isLocal = jwksUrl?.protocol === 'http:' && isLoopback(hostOf(jwksUrl));
  if (!jwksUrl || (jwksUrl.protocol !== 'https:' && !isLocal) || jwksUrl.username || jwksUrl.password) {
    throw new ConfigError(
      '--oidc-jwks-url must be an https:// URL without a user name, since it decides who is admin',
    );
  }
  const scopeMap = map.split(/(?<!\\),/).map(scopePair);
  return { issuer, audience, jwksUrl, scopeClaim: flags.oidcScopeClaim, scopeMap };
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
      kubernetes:
        socket === 'off' ? undefined : socketAddress('--kubernetes-socket', socket.replace(/^unix:/, '')),
    },
    tls: tlsFiles(flags),
    allowPlaintext: readSwitch(flags.allowPlaintext, '--allow-plaintext'),
    timeouts: { request: flags.requestTimeout, idle: flags.idleTimeout },
    identityProvider: identityProvider(flags),
  };
}
