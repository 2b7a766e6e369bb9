import { MIN_RSA_BITS, chooseKeySpec, type KeySpec } from './algorithms.js';
import { checkDuration, formatDuration } from './duration.js';
import { invalid } from './errors.js';
import { checkName, quote, snakeCase } from './text.js';

/** A key set's settings. Durations are in seconds. */
export interface Settings extends KeySpec {
  issuer: string | null;
  defaultTtl: number;
  maxTtl: number;
  jwksMaxAge: number;
  publishDelay: number;
  expiryMargin: number;
  rotationPeriod: number | null;
  strictActivation: boolean;
  destroyAfter: number;
  maxPublishedKeys: number;
}

/** New values. A setting that is present but undefined returns to its default. */
export type SettingsChange = { [Name in keyof Omit<Settings, 'algorithm'>]?: Settings[Name] | undefined } & {
  algorithm?: string | undefined;
};

export const DEFAULT_SET = 'default';

export const DEFAULT_SETTINGS: Readonly<Settings> = {
  algorithm: 'RS256',
  rsaBits: MIN_RSA_BITS,
  issuer: null,
  defaultTtl: 15 * 60,
  maxTtl: 24 * 3600,
  jwksMaxAge: 5 * 60,
  publishDelay: 3 * 3600,
  expiryMargin: 5 * 60,
  rotationPeriod: null,
  strictActivation: false,
  destroyAfter: 7 * 86_400,
  maxPublishedKeys: 100,
};

export const DURATION_SETTINGS = [
  'defaultTtl',
  'maxTtl',
  'jwksMaxAge',
  'publishDelay',
  'expiryMargin',
  'rotationPeriod',
  'destroyAfter',
] as const;

const MOST_PUBLISHED_KEYS = 1000;
const JWKS_PATH = '/.well-known/jwks.json';

export function checkSetName(name: string): string {
  if (!/^[a-z0-9][a-z0-9_-]{0,62}$/.test(name)) {
    throw invalid(
      `key set name ${quote(name)} must be 1 to 63 lower-case letters, digits, - and _, starting with a letter or digit`,
    );
  }
  return name;
}

function checkIssuer(issuer: string): void {
  checkName('issuer', issuer, 1024);
  // The URL parser mends spaces, backslashes and missing slashes; a verifier compares the text.
  const isUri = URL.canParse(issuer) && !/[ \\]|^https?:(?!\/\/[^/])/i.test(issuer);
  // RFC 7519 allows any string, but one with a colon must be a URI.
  if (issuer !== issuer.trim() || (issuer.includes(':') && !isUri)) {
    throw invalid(`issuer ${quote(issuer)} is not a valid URI; write it like https://auth.example.com`);
  }
  if (/^https?:/i.test(issuer) && /[?#]|^[^/]*\/\/[^/]*@/.test(issuer)) {
    throw invalid('issuer must have no query, fragment or user name');
  }
}

/** Where the discovery document sends verifiers. Undefined if the issuer is no URL, and so there is no document. */
export function discoveredJwksUri({ issuer }: Settings): string | undefined {
  if (issuer === null || !/^https?:/i.test(issuer)) return undefined;
  return `${issuer.replace(/\/+$/, '')}${JWKS_PATH}`;
}

/** Only a proxy can put a set's keys under an issuer that does not end as the set's own address does. */
export function discoveryWarning(name: string, settings: Settings): string | undefined {
  const uri = discoveredJwksUri(settings);
  if (uri === undefined) return undefined;
  const served = /\/sets\/([^/]+)$/.exec(uri.slice(0, -JWKS_PATH.length))?.[1] ?? DEFAULT_SET;
  if (served === name) return undefined;
  return (
    `discovery sends verifiers to ${quote(uri)}, and on Keyturn that path has the keys of key set ${quote(served)}; ` +
    `end the issuer with /sets/${name}, or have a proxy serve /sets/${name}${JWKS_PATH} there`
  );
}

function checkAgreement(settings: Settings): void {
  const show = (name: (typeof DURATION_SETTINGS)[number]): string =>
    `${snakeCase(name)} (${formatDuration(settings[name] ?? 0)})`;
  if (settings.defaultTtl > settings.maxTtl) {
    throw invalid(`${show('defaultTtl')} must not be longer than ${show('maxTtl')}; change them together`);
  }
  if (settings.publishDelay < settings.jwksMaxAge) {
    throw invalid(
      `${show('publishDelay')} must be at least ${show('jwksMaxAge')}, or a key would sign before caches have it`,
    );
  }
  if (settings.rotationPeriod === null) return;
  if (settings.rotationPeriod <= settings.publishDelay) {
    throw invalid(`${show('rotationPeriod')} must be longer than ${show('publishDelay')}`);
  }
  if (settings.maxPublishedKeys < 2) {
    throw invalid(
      'rotation_period needs max_published_keys of at least 2, for the active key and its standby',
    );
  }
}

export function changeSettings(current: Settings, change: SettingsChange): Settings {
  const given = Object.entries(change).map(([name, value]) => [
    name,
    value ?? DEFAULT_SETTINGS[name as keyof Settings],
  ]);
  const merged = { ...current, ...Object.fromEntries(given) } as Settings;
  // A set read from the API and sent back names the size that it has, whatever its algorithm.
  const newSize = change.rsaBits === current.rsaBits ? undefined : change.rsaBits;
  const settings = { ...merged, ...chooseKeySpec(merged, merged.algorithm, newSize) };

  for (const name of DURATION_SETTINGS) {
    if (settings[name] !== null) checkDuration(snakeCase(name), settings[name]);
  }
  if (settings.issuer !== null) checkIssuer(settings.issuer);
  if (settings.maxPublishedKeys < 1 || settings.maxPublishedKeys > MOST_PUBLISHED_KEYS) {
    throw invalid(
      `max_published_keys must be from 1 to ${MOST_PUBLISHED_KEYS}, not ${settings.maxPublishedKeys}`,
    );
  }
  checkAgreement(settings);
  return settings;
}

/** How many keys scheduled rotation keeps in the JWKS: the active one, its standby and the retired ones. */
export function keysNeededToRotate(settings: Settings): number {
  if (settings.rotationPeriod === null) return 0;
  return 2 + Math.ceil((settings.maxTtl + settings.expiryMargin) / settings.rotationPeriod);
}
