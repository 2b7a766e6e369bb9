import { formatDuration } from '../duration.js';
import { invalid } from '../errors.js';
import { sameJson } from '../json.js';
import { quote, snakeCase } from '../text.js';
import { notUnderstood, unknownMemberOf } from '../upgrade.js';
import { ALGORITHM_NAMES, MIN_RSA_BITS, RSA_SIZES, chooseKeySpec } from './algorithms.js';
import { CERTIFICATE_MEMBERS } from './certificate.js';
import { checkIssuer } from './issuer.js';
import * as kind from './setting-kinds.js';
import { parseSubject } from './subject.js';

const [MINUTE, HOUR, DAY] = [60, 3600, 86_400];

/**
 * A key set's settings. Defaults, checks, the RPCs, audit details, OpenAPI and the command line follow from this table,
 * so a new setting needs a row here and a field of the same name in KeySet, in key_set.proto.
 */
const TABLE = {
  purpose: kind.fixedAtCreation(
    kind.choice(['jwt', 'jws'], 'jwt', 'jwt, or jws to sign any payload unchecked'),
  ),
  algorithm: kind.choice(ALGORITHM_NAMES, 'RS256', 'of new keys, such as ES256'),
  // chooseKeySpec checks it, together with the algorithm.
  rsaBits: kind.count(MIN_RSA_BITS, Infinity, `of new RSA keys: ${RSA_SIZES.join(', ')}`),
  issuer: kind.optionalText(checkIssuer, 'the iss of every JWT'),
  defaultTtl: kind.duration(15 * MINUTE, 'the lifetime of a JWT whose caller names none, such as 15m'),
  maxTtl: kind.duration(DAY, 'the longest lifetime of a JWT'),
  jwksMaxAge: kind.duration(5 * MINUTE, 'how long verifiers may cache the JWKS'),
  publishDelay: kind.duration(3 * HOUR, 'how long a key is published before a rotation lets it sign'),
  expiryMargin: kind.duration(5 * MINUTE, 'how long a retired key stays published after its last JWT'),
  signingOverlap: kind.duration(0, 'how long a retired key still signs for sign-jws calls that name its kid'),
  rotationPeriod: kind.optionalDuration('how long each key signs, or off'),
  strictActivation: kind.onOff('refuse to activate a key that verifiers may not have'),
  destroyAfter: kind.duration(7 * DAY, 'how long a private key outlives its expiry or revocation'),
  maxPublishedKeys: kind.count(100, 1000, 'the most keys in the JWKS'),
  certificateSubject: kind.optionalText(
    parseSubject,
    'of a self-signed certificate for each new key, such as CN=auth',
  ),
  certificateHeaders: kind.anyOf(
    CERTIFICATE_MEMBERS,
    'what Sign puts in the header, of x5t, x5t#S256 and x5c',
  ),
  recordJwts: kind.onOff('keep a ledger of the JWTs, and sign none that it cannot take'),
  recordRetention: kind.duration(30 * DAY, "how long a row of the ledger outlives its JWT's exp"),
};

export type SettingName = keyof typeof TABLE;
export type Settings = { [Name in SettingName]: (typeof TABLE)[Name]['default'] };

/** New values, unchecked. A setting that is present but undefined returns to its default. */
export type SettingsChange = {
  [Name in SettingName]?: (Settings[Name] extends string ? string : Settings[Name]) | undefined;
};

export const SETTINGS: Readonly<Record<SettingName, kind.Setting>> = TABLE;
export const SETTING_NAMES = Object.keys(TABLE) as readonly SettingName[];
export const DURATION_SETTINGS = SETTING_NAMES.filter((name) => SETTINGS[name].kind === 'duration');
export const DEFAULT_SETTINGS = Object.fromEntries(
  SETTING_NAMES.map((name) => [name, SETTINGS[name].default]),
) as Readonly<Settings>;

export const DEFAULT_SET = 'default';

export function checkSetName(name: string): string {
  if (!/^[a-z0-9][a-z0-9_-]{0,62}$/.test(name)) {
    throw invalid(
      `key set name ${quote(name)} must be 1 to 63 lower-case letters, digits, - and _, starting with a letter or digit`,
    );
  }
  return name;
}

/** Why a set must not sign or change, if it has a setting or a value that only a later version knows. */
export function refusalOfSet({ name, settings }: { name: string; settings: Settings }): string | undefined {
  const odd = SETTING_NAMES.find((setting) =>
    [settings[setting]].flat().some((value) => SETTINGS[setting].choices?.includes(value) === false),
  );
  const unknown = odd === undefined ? unknownMemberOf(settings, TABLE) : snakeCase(odd);
  return unknown === undefined ? undefined : notUnderstood(`key set ${quote(name)}`, unknown);
}

function checkAgreement(settings: Settings): void {
  const show = (name: SettingName): string =>
    `${snakeCase(name)} (${formatDuration(Number(settings[name]))})`;
  if (settings.recordJwts && settings.purpose === 'jws')
    throw invalid('record_jwts needs the purpose jwt: the payloads of a jws set have no claims to record');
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

function givenOrDefault({ kind, default: usual }: kind.Setting, value: unknown): unknown {
  return kind === 'duration' && usual === null && value === 0 ? null : (value ?? usual);
}

export function changeSettings(current: Settings, change: SettingsChange): Settings {
  const given = SETTING_NAMES.filter((name) => name in change).map((name) => [
    name,
    givenOrDefault(SETTINGS[name], change[name]),
  ]);
  const merged = { ...current, ...Object.fromEntries(given) } as Settings;
  // A set read from the API and sent back names the size that it has, whatever its algorithm.
  const newSize = change.rsaBits === current.rsaBits ? undefined : change.rsaBits;
  const settings = { ...merged, ...chooseKeySpec(merged, merged.algorithm, newSize) };

  for (const name of SETTING_NAMES) {
    const value = settings[name];
    if (value !== null) SETTINGS[name].check?.(value, snakeCase(name));
  }
  checkAgreement(settings);
  return settings;
}

/** Whether an update changes anything. One that changes a fixed setting is refused. */
export function checkUpdate(old: Settings, settings: Settings): boolean {
  const changed = SETTING_NAMES.filter((name) => !sameJson(old[name], settings[name]));
  const fixed = changed.find((name) => SETTINGS[name].fixed);
  if (fixed) throw invalid(`${snakeCase(fixed)} is fixed at creation; create another key set`);
  return changed.length > 0;
}
