import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { CURVES, type Curve } from '../../core/algorithms.js';
import type { PublicKey } from '../../core/jwk.js';
import type { ObjectName } from '../protocol.js';
import { trimmed } from './bytes.js';
import { refusal, returnValueOf } from './faults.js';

/** PKCS#11 3.0 also lets a token name this curve with a DER PrintableString. */
const EDWARDS25519 = `130c${Buffer.from('edwards25519').toString('hex')}`;

/** One attribute a call, since one that the token does not know fails the whole call. */
function read(object: graphene.SessionObject, type: number): Buffer | undefined {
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

export function readName(object: graphene.SessionObject): ObjectName {
  return {
    objectId: read(object, pkcs11js.CKA_ID)?.toString('hex') ?? '',
    objectLabel: read(object, pkcs11js.CKA_LABEL)?.toString().replace(/\0+$/, '') ?? '',
  };
}

export function readType(object: graphene.SessionObject): Curve | 'RSA' | undefined {
  // CKK_RSA is zero in either byte order.
  if (readFlag(object, pkcs11js.CKA_KEY_TYPE) === false) return 'RSA';
  const parameters = read(object, pkcs11js.CKA_EC_PARAMS)?.toString('hex');
  if (parameters === EDWARDS25519) return 'Ed25519';
  return (Object.keys(CURVES) as Curve[]).find((crv) => CURVES[crv].oid === parameters);
}

/** A point comes raw or in a DER OCTET STRING. Both may start with 0x04, so only the length tells. */
function unwrap(value: Buffer, size: number): Buffer {
  if (value.length === size) return value;
  const header = Buffer.from(size < 0x80 ? [0x04, size] : [0x04, 0x81, size]);
  if (value.length === header.length + size && header.equals(value.subarray(0, header.length))) {
    return value.subarray(header.length);
  }
  throw refusal(`the token gave a public point of ${value.length} bytes, where ${size} were expected`);
}

/** Undefined if the object does not show the public key. */
export function readPublicKey(object: graphene.SessionObject, type: Curve | 'RSA'): PublicKey | undefined {
  const encode = (bytes: Buffer): string => bytes.toString('base64url');
  if (type === 'RSA') {
    const [n, e] = [read(object, pkcs11js.CKA_MODULUS), read(object, pkcs11js.CKA_PUBLIC_EXPONENT)];
    return n && e && { kty: 'RSA', n: encode(trimmed(n)), e: encode(trimmed(e)) };
  }
  const value = read(object, pkcs11js.CKA_EC_POINT);
  if (!value) return undefined;
  const { kty, bytes } = CURVES[type];
  if (kty === 'OKP') return { kty, crv: type, x: encode(unwrap(value, bytes)) };
  const point = unwrap(value, 1 + 2 * bytes);
  return { kty, crv: type, x: encode(point.subarray(1, 1 + bytes)), y: encode(point.subarray(1 + bytes)) };
}
