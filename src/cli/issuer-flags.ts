import type { Option } from 'commander';
import type { IssuerOptions, JwtCallerOptions } from '../callers/jwts/jwt-callers.js';
import type { Scope } from '../core/callers/clients.js';
import { ConfigError } from '../core/errors.js';
import { quote } from '../core/text.js';
import { hostOf, isLoopback } from '../transports/net/address.js';
import { readPem } from '../transports/net/tls.js';
import { flag } from './flags.js';
import { readSetting } from './input.js';

export interface IssuerFlags {
  oidcIssuer?: string;
  oidcAudience?: string;
  oidcJwksUrl?: string;
  oidcScopeClaim: string;
  oidcScopeMap?: string;
  workloadIssuer?: string;
  workloadAudience?: string;
  workloadJwksUrl?: string;
  workloadJwksCa?: string;
  workloadJwksTokenFile?: string;
}

/** The issuers whose JWTs are credentials. */
export function issuerFlags(): Option[] {
  return [
    flag('--oidc-issuer <iss>', 'accept JWTs of this identity provider as credentials'),
    flag('--oidc-audience <aud>', 'the audience that they must name'),
    flag('--oidc-jwks-url <url>', "the provider's JWKS"),
    flag('--oidc-scope-claim <names>', 'the claims that grant scopes, comma-separated').default('groups'),
    flag('--oidc-scope-map <pairs>', 'their values and scopes, such as security=admin,support=read'),
    flag('--workload-issuer <iss>', "accept this platform's JWTs from clients that have an identity"),
    flag('--workload-audience <aud>', 'the audience that they must name'),
    flag('--workload-jwks-url <url>', "the platform's JWKS"),
    flag('--workload-jwks-ca <file>', 'trust only these PEM CAs for that URL'),
    flag('--workload-jwks-token-file <file>', 'holds a bearer token for that URL; read for each fetch'),
  ];
}

function commaSeparated(text: string): string[] {
  return text.split(/(?<!\\),/).map((item) => item.trim().replaceAll('\\,', ','));
}

function scopePair(pair: string): [string, Scope] {
  const [, value, scope] = /^(.+)=(read|admin)$/s.exec(pair) ?? [];
  if (value === undefined) {
    throw new ConfigError(
      `--oidc-scope-map has ${quote(pair)}; write VALUE=read or VALUE=admin, and \\, for a comma in VALUE`,
    );
  }
  return [value.trim(), scope as Scope];
}

function jwksUrl(name: string, text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isLocal = url?.protocol === 'http:' && isLoopback(hostOf(url));
  if (url && (url.protocol === 'https:' || isLocal) && !url.username && !url.password) return url;
  throw new ConfigError(`${name} must be an https:// URL without a user name, since it decides who may call`);
}

function signIn(flags: IssuerFlags): JwtCallerOptions['signIn'] {
  const { oidcIssuer: issuer, oidcAudience: audience, oidcJwksUrl: url, oidcScopeMap: map } = flags;
  if ((issuer ?? audience ?? url ?? map) === undefined) return undefined;
  if (!issuer || !audience || !url || !map) {
    throw new ConfigError(
      'sign-in needs all of --oidc-issuer, --oidc-audience, --oidc-jwks-url and --oidc-scope-map',
    );
  }
  const scopeClaims = commaSeparated(flags.oidcScopeClaim);
  if (scopeClaims.includes('')) throw new ConfigError('--oidc-scope-claim must not have an empty name');
  const jwks = { url: jwksUrl('--oidc-jwks-url', url) };
  return { issuer, audience, jwks, scopeClaims, scopeMap: commaSeparated(map).map(scopePair) };
}

function workloads(flags: IssuerFlags): IssuerOptions | undefined {
  const { workloadIssuer: issuer, workloadAudience: audience, workloadJwksUrl: url } = flags;
  const { workloadJwksCa: caFile, workloadJwksTokenFile: tokenFile } = flags;
  if ((issuer ?? audience ?? url ?? caFile ?? tokenFile) === undefined) return undefined;
  if (!issuer || !audience || !url) {
    throw new ConfigError(
      'workload identity needs all of --workload-issuer, --workload-audience and --workload-jwks-url',
    );
  }
  // Kubernetes' default: every pod sends such a token to the API server, and many to other services.
  if (audience === issuer)
    throw new ConfigError('--workload-audience must name Keyturn alone, not the issuer; try "keyturn"');
  const ca = caFile === undefined ? undefined : () => readPem('--workload-jwks-ca', caFile, 'CERTIFICATE');
  const bearer =
    tokenFile === undefined ? undefined : () => readSetting(tokenFile, '--workload-jwks-token-file');
  return { issuer, audience, jwks: { url: jwksUrl('--workload-jwks-url', url), ca, bearer } };
}

export function jwtCallerOptions(flags: IssuerFlags): JwtCallerOptions | undefined {
  const [people, platform] = [signIn(flags), workloads(flags)];
  if (people && people.issuer === platform?.issuer && people.audience === platform.audience)
    throw new ConfigError('with one issuer for both, --oidc-audience and --workload-audience must differ');
  return (people ?? platform) && { signIn: people, workloads: platform };
}

/** A wrong path stops the start, and not the first workload's call. */
export async function checkJwksFiles(options: JwtCallerOptions | undefined): Promise<void> {
  options?.workloads?.jwks.ca?.();
  await options?.workloads?.jwks.bearer?.();
}
