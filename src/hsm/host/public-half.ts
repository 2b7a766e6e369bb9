import { X509Certificate } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';

import { algorithmsOf, type AlgorithmName, type KeyType } from '../../core/keys/algorithms.js';
import { keyTypeOf, type PublicKey } from '../../core/keys/jwk.js';
import { keyObjectOf, publicKeyInSpki, publicKeyOf } from '../key-objects.js';
import type { FoundPair, ObjectName } from '../protocol.js';
import { read, readName, readPublicKey, readType } from './attributes.js';
import type { Connection } from './connection.js';
import { refusal, returnValueOf } from './faults.js';
import { PUBLIC, bind, find, search, shown } from './objects.js';
import { MISMATCH } from './signing-key.js';

// Tools tie a private key to its public object or certificate by the id, by the label alone, or not at all: p11tool
// gives a key and its certificate different ids. So names only say where to look first, and a signature decides.

interface Half {
  publicKey: PublicKey;
  certificate?: X509Certificate;
}

const CKA_PUBLIC_KEY_INFO = 0x129;
const CERTIFICATE = { class: pkcs11js.CKO_CERTIFICATE };
/** For reading objects of other names. A large token must not pass for a hung one. */
const SEARCH_MS = 1000;

/** Another program's object may hold anything. */
function parsed<T>(bytes: Buffer | undefined, parse: (der: Buffer) => T): T | undefined {
  try {
    return bytes && parse(bytes);
  } catch {
    return undefined;
  }
}

function shownBy(object: graphene.SessionObject, type: KeyType): PublicKey | undefined {
  return readPublicKey(object, type) ?? parsed(read(object, CKA_PUBLIC_KEY_INFO), publicKeyInSpki);
}

function inPublicObject(object: graphene.SessionObject, type: KeyType): Half | undefined {
  try {
    const publicKey = readType(object) === type && shownBy(object, type);
    if (publicKey && publicKey.kty !== 'AKP') keyObjectOf(publicKey);
    return publicKey ? { publicKey } : undefined;
  } catch (error) {
    if (returnValueOf(error)) throw error;
    // A compressed point, or one off its curve.
    return undefined;
  }
}

function inCertificate(object: graphene.SessionObject, type: KeyType): Half | undefined {
  const certificate = parsed(read(object, pkcs11js.CKA_VALUE), (der) => new X509Certificate(der));
  const publicKey = certificate && publicKeyOf(certificate);
  return publicKey && keyTypeOf(publicKey) === type ? { publicKey, certificate } : undefined;
}

function* halvesIn(
  objects: Iterable<graphene.SessionObject>,
  readHalf: typeof inCertificate,
  type: KeyType,
  until = Infinity,
): Generator<Half> {
  for (const object of objects) {
    if (performance.now() > until) return;
    const half = readHalf(object, type);
    if (half) yield half;
  }
}

function firstProven(
  connection: Connection,
  name: ObjectName,
  halves: Iterable<Half>,
): PublicKey | undefined {
  for (const { publicKey } of halves) {
    const algorithm = algorithmsOf(keyTypeOf(publicKey))[0] as AlgorithmName;
    try {
      bind(connection, { id: '', algorithm, publicKey, ...name });
      return publicKey;
    } catch (error) {
      if (error !== MISMATCH) throw error;
    }
  }
  return undefined;
}

/** The certificates and public objects that have this id. */
export function halvesWithId(
  connection: Connection,
  objectId: string,
): { objectLabel: string; holds: (key: PublicKey) => boolean }[] {
  const kinds = [
    [CERTIFICATE, inCertificate],
    [PUBLIC, inPublicObject],
  ] as const;
  return kinds.flatMap(([template, readHalf]) =>
    find(connection, template, { objectId }).map((object) => ({
      objectLabel: readName(object).objectLabel,
      holds: (key: PublicKey) => isDeepStrictEqual(readHalf(object, keyTypeOf(key))?.publicKey, key),
    })),
  );
}

/** The public key of a private object, and of the certificates that hold it the one that has begun and lasts longest. */
export function findPublicHalf(
  connection: Connection,
  privateKey: graphene.SessionObject,
  name: ObjectName,
  type: KeyType,
): Pick<FoundPair, 'publicKey' | 'certificate'> {
  const { objectId, objectLabel } = name;
  const named = (template: graphene.ITemplate, readHalf: typeof inCertificate): Half[] =>
    [objectId && { objectId }, objectLabel && { objectLabel }].flatMap((part) =>
      part ? [...halvesIn(find(connection, template, part), readHalf, type)] : [],
    );
  const until = performance.now() + SEARCH_MS;
  const any = (template: graphene.ITemplate, readHalf: typeof inCertificate): Generator<Half> =>
    halvesIn(search(connection, template, until), readHalf, type, until);

  const certificates = named(CERTIFICATE, inCertificate);
  let publicKey = shownBy(privateKey, type);
  if (!publicKey) {
    const likely = [...named(PUBLIC, inPublicObject), ...certificates];
    publicKey =
      firstProven(connection, name, likely) ??
      firstProven(connection, name, any(CERTIFICATE, inCertificate)) ??
      firstProven(connection, name, any(PUBLIC, inPublicObject));
    if (!publicKey && likely.length > 0) throw MISMATCH;
  }
  if (!publicKey) {
    throw refusal(
      `the token has no public key or certificate for the private key with ${shown(name)}; ` +
        'write one to the token under the same id or label',
    );
  }
  const isEarly = ({ validFrom }: X509Certificate): number => Number(Date.parse(validFrom) > Date.now());
  const [latest] = [...certificates, ...any(CERTIFICATE, inCertificate)]
    .flatMap((half) => (isDeepStrictEqual(half.publicKey, publicKey) ? (half.certificate ?? []) : []))
    .sort((a, b) => isEarly(a) - isEarly(b) || Date.parse(b.validTo) - Date.parse(a.validTo));
  return { publicKey, certificate: latest?.raw.toString('base64') };
}
