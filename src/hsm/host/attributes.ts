import { endianness } from 'node:os';
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import {
  CURVES,
  PARAMETER_SETS,
  isParameterSet,
  type Curve,
  type KeyType,
  type ParameterSet,
} from '../../core/keys/algorithms.js';
import type { PublicKey } from '../../core/keys/jwk.js';
import type { ObjectName } from '../protocol.js';
import { trimmed } from './bytes.js';
import { refusal, returnValueOf } from './faults.js';
import { NEWER } from './mechanisms.js';

/** PKCS#11 3.0 also lets a token name this curve with a DER PrintableString. */
export const EDWARDS25519 = `130c${Buffer.from('edwards25519').toString('hex')}`;

/** One attribute a call, since one that the token does not know fails the whole call. */
export function read(object: graphene.SessionObject, type: number): Buffer | undefined {
  try {
    const value = object.getAttribute(type) as Buffer | undefined;
    return value?.length ? value : undefined;
  } catch (error) {
    if (returnValueOf(error)?.startsWith('CKR_ATTRIBUTE_')) return undefined;
    throw error;
  }
}

export function readFlag(object: graphene.SessionObject, type: number): boolean | undefined {
  return read(object, type)?.some(Boolean);
}

/** Whether the token says that the private key can be read, or wrapped. */
export function isExposed(key: graphene.SessionObject): boolean {
  return readFlag(key, pkcs11js.CKA_SENSITIVE) === false || readFlag(key, pkcs11js.CKA_EXTRACTABLE) === true;
}

export function readNumber(object: graphene.SessionObject, type: number): number | undefined {
  const value = read(object, type);
  return value && parseInt((endianness() === 'LE' ? value.reverse() : value).toString('hex'), 16);
}

export function readName(object: graphene.SessionObject): ObjectName {
  return {
    objectId: read(object, pkcs11js.CKA_ID)?.toString('hex') ?? '',
    objectLabel: read(object, pkcs11js.CKA_LABEL)?.toString().replace(/\0+$/, '') ?? '',
  };
}

export function readType(object: graphene.SessionObject): KeyType | undefined {
  const keyType = readNumber(object, pkcs11js.CKA_KEY_TYPE);
  if (keyType === pkcs11js.CKK_RSA) return 'RSA';
  if (keyType === NEWER.CKK_ML_DSA) {
    const number = readNumber(object, NEWER.CKA_PARAMETER_SET);
    return (Object.keys(PARAMETER_SETS) as ParameterSet[]).find(
      (set) => PARAMETER_SETS[set].number === number,
    );
  }
  const parameters = read(object, pkcs11js.CKA_EC_PARAMS)?.toString('hex');
  if (parameters === EDWARDS25519) return 'Ed25519';
  return (Object.keys(CURVES) as Curve[]).find((crv) => CURVES[crv].oid === parameters);
}

/** A point comes raw or in a DER OCTET STRING. Both may start with 0x04, so only the length tells. */
function unwrap(value: Buffer, size: number): Buffer {
  if (value.length === size) return value;
  // tpm2-pkcs11 gives even a long point the short form of the length.
  const headers = [Buffer.of(0x04, size), Buffer.of(0x04, 0x81, size)];
  if (headers.some((header) => header.equals(value.subarray(0, -size)))) return value.subarray(-size);
  throw refusal(`the token gave a public point of ${value.length} bytes, where ${size} were expected`);
}

/** Undefined if the object does not show the public key. */
export function readPublicKey(object: graphene.SessionObject, type: KeyType): PublicKey | undefined {
  const encode = (bytes: Buffer): string => bytes.toString('base64url');
  if (type === 'RSA') {
    const [n, e] = [read(object, pkcs11js.CKA_MODULUS), read(object, pkcs11js.CKA_PUBLIC_EXPONENT)];
    return n && e && { kty: 'RSA', n: encode(trimmed(n)), e: encode(trimmed(e)) };
  }
  if (isParameterSet(type)) {
    // On a private object this attribute is the secret.
    const isPublic = readNumber(object, pkcs11js.CKA_CLASS) === pkcs11js.CKO_PUBLIC_KEY;
    const pub = isPublic ? read(object, pkcs11js.CKA_VALUE) : undefined;
    return pub?.length === PARAMETER_SETS[type].publicBytes
      ? { kty: 'AKP', alg: type, pub: encode(pub) }
      : undefined;
  }
  const value = read(object, pkcs11js.CKA_EC_POINT);
  if (!value) return undefined;
  const { kty, bytes } = CURVES[type];
  if (kty === 'OKP') return { kty, crv: type, x: encode(unwrap(value, bytes)) };
  const point = unwrap(value, 1 + 2 * bytes);
  return { kty, crv: type, x: encode(point.subarray(1, 1 + bytes)), y: encode(point.subarray(1 + bytes)) };
}
