import { ConfigError } from '../core/errors.js';
import { quote } from '../core/text.js';

export const TOKEN_ATTRIBUTES = [
  'token',
  'serial',
  'manufacturer',
  'model',
  'slot-id',
  'slot-description',
  'slot-manufacturer',
  'library-manufacturer',
  'library-description',
  'library-version',
] as const;

export type TokenAttribute = (typeof TOKEN_ATTRIBUTES)[number];

/** An RFC 7512 URI that names a token. */
export interface Pkcs11Uri {
  modulePath: string;
  pinFile: string | undefined;
  attributes: Partial<Record<TokenAttribute, string>>;
}

const QUERY_ATTRIBUTES = ['module-path', 'pin-source'] as const;
const EXAMPLE = 'pkcs11:token=prod?module-path=/usr/lib/softhsm/libsofthsm2.so&pin-source=/run/secrets/pin';

/** No problem repeats a value: a mistyped URI may hold a PIN anywhere. */
type Refuse = (problem: string) => Error;
type Values<Name extends string> = Partial<Record<Name, string>>;

/** Some tokens pad their names with NULs, which tools print. */
const PADDING = /(?<=[^\0])\0+$/;

export function sameText(inUri: string, inToken: string): boolean {
  const plain = (text: string): string => text.replace(/\0.*/s, '').trim().normalize();
  return plain(inUri) === plain(inToken);
}

export function decodeValue(name: string, value: string, refuse: Refuse): string {
  let decoded;
  try {
    decoded = decodeURIComponent(value).replace(PADDING, '');
  } catch {
    throw refuse(`has broken percent-encoding in ${name} (a % itself is %25)`);
  }
  if (decoded.includes('\0')) throw refuse(`has a NUL in ${name}`);
  return decoded;
}

function readPart<Name extends string>(
  part: string,
  separator: string,
  known: readonly Name[],
  refuse: Refuse,
): Values<Name> {
  const values: Values<Name> = {};
  for (const pair of part.split(separator).filter(Boolean)) {
    const [, given, value = ''] = /^([\w-]+)=(.*)$/s.exec(pair) ?? [];
    if (given === undefined) throw refuse('has an attribute that is not NAME=VALUE');
    const name = known.find((candidate) => candidate === given.toLowerCase());
    if (!name) {
      const side = separator === ';' ? 'before' : 'after';
      throw refuse(`has ${quote(given)} ${side} the "?", where Keyturn takes ${known.join(', ')}`);
    }
    if (values[name] !== undefined) throw refuse(`has ${name} twice`);
    values[name] = value;
  }
  return values;
}

/** The attributes before the "?", and the text after it. Both are still percent-encoded. */
export function readUri<Name extends string>(
  uri: string,
  known: readonly Name[],
  refuse: Refuse,
): { path: Values<Name>; query: string } {
  const [, path, query = ''] = /^pkcs11:([^?]*)(?:\?(.*))?$/is.exec(uri.trim()) ?? [];
  if (path === undefined) throw refuse('must start with "pkcs11:"');
  if (/pin-value=/i.test(uri)) {
    throw refuse('has pin-value, which process lists would show; use pin-source or KEYTURN_PIN');
  }
  return { path: readPart(path, ';', known, refuse), query };
}

export function parsePkcs11Uri(uri: string): Pkcs11Uri {
  const refuse: Refuse = (problem) => new ConfigError(`the PKCS#11 URI ${problem}; write it like ${EXAMPLE}`);
  const decoded = <Name extends string>(values: Values<Name>): Values<Name> =>
    Object.fromEntries(
      Object.entries(values).map(([name, value]) => [name, decodeValue(name, value as string, refuse)]),
    ) as Values<Name>;

  const { path, query } = readUri(uri, TOKEN_ATTRIBUTES, refuse);
  const attributes = decoded(path);
  const { 'module-path': modulePath, 'pin-source': pinSource } = decoded(
    readPart(query, '&', QUERY_ATTRIBUTES, refuse),
  );
  if (!modulePath) throw refuse('has no module-path, which tools leave out when they print one');
  const pinFile = pinSource?.replace(/^file:(\/\/(localhost)?(?=\/))?/i, '');
  // Nothing, a command, or something on another host.
  if (/^($|\||(\w+:)?\/\/)/.test(pinFile ?? '/')) throw refuse('has a pin-source that is not a file');
  if (!/^(\d+|0x[\da-f]+)$/i.test(attributes['slot-id'] ?? '0'))
    throw refuse('has a slot-id that is not a decimal number, or 0x and hex digits');
  if (!/^\d+(\.\d+)?$/.test(attributes['library-version'] ?? '0')) {
    throw refuse('has a library-version that is not MAJOR.MINOR');
  }
  return { modulePath, pinFile, attributes };
}
