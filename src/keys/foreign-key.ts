import { createPublicKey } from 'node:crypto';
import { invalid } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import { chainPem, type Certificate } from '../core/keys/certificate.js';
import { rsaBitsOf, type PublicKey } from '../core/keys/jwk.js';
import { checkPublic } from '../core/keys/public-text.js';
import { KEY_TYPES, publicKeyInSpki, publicKeyOf, spkiOf } from '../hsm/key-objects.js';
import { publicBlocks, readChain } from './pem.js';

/** A public key as Publish takes it, with what else its form says of it. */
interface ForeignKey {
  publicKey: PublicKey;
  certificate: Certificate | null;
  kid: string;
  algorithm?: string | undefined;
  onlyPss?: boolean;
}

/** OpenSSL verifies under no larger key. */
const MAX_RSA_BITS = 16_384;

function supported(field: string, read: () => PublicKey | undefined): PublicKey {
  let publicKey;
  try {
    publicKey = read();
  } catch {
    throw invalid(`${field} is damaged, or is no public key`);
  }
  if (!publicKey) throw invalid(`${field} is a key of an unsupported type; Keyturn takes ${KEY_TYPES}`);
  if ((rsaBitsOf(publicKey) ?? 0) > MAX_RSA_BITS)
    throw invalid(`${field} has more than ${MAX_RSA_BITS} bits`);
  return publicKey;
}

/** By way of DER for ML-DSA, which not every Node reads. */
function membersOf(jwk: JsonObject): PublicKey | undefined {
  if (jwk.kty !== 'AKP') return publicKeyOf(createPublicKey({ key: jwk, format: 'jwk' }));
  // Buffer.from would fill as many bytes as an object's `length` asks for.
  if (typeof jwk.pub !== 'string') throw new TypeError('pub is no string');
  return publicKeyInSpki(spkiOf(jwk as PublicKey));
}

function fromJwk(field: string, jwk: JsonObject): ForeignKey {
  checkPublic(field, jwk);
  if ('keys' in jwk) throw invalid(`${field} is a whole JWKS; send one of its keys`);
  const { kid = '', alg, use = 'sig', x5c = [] } = jwk;
  if (use !== 'sig') throw invalid(`${field} is not for signatures: its use must be sig`);
  if (typeof kid !== 'string' || (alg !== undefined && typeof alg !== 'string'))
    throw invalid(`the kid and alg in ${field} must be strings`);
  if (!Array.isArray(x5c) || !x5c.every((der) => typeof der === 'string'))
    throw invalid(`the x5c in ${field} must be a list of strings`);
  const publicKey = supported(field, () => membersOf(jwk));
  const certificate = x5c.length > 0 ? readChain(`${field}.x5c`, chainPem(x5c), publicKey) : null;
  return { publicKey, certificate, kid, algorithm: alg };
}

function fromPem(field: string, text: string): ForeignKey {
  const [first, ...more] = publicBlocks(field, text);
  if (!first) throw invalid(`${field} is not PEM; it should have a line -----BEGIN PUBLIC KEY-----`);
  const isChain = first.label === 'CERTIFICATE';
  if (!isChain && more.length > 0) throw invalid(`${field} holds several keys; send one at a time`);
  const publicKey = supported(field, () =>
    first.label === 'PUBLIC KEY' ? publicKeyInSpki(first.der) : publicKeyOf(createPublicKey(first.pem)),
  );
  const onlyPss = publicKey.kty === 'RSA' && createPublicKey(first.pem).asymmetricKeyType === 'rsa-pss';
  return { publicKey, certificate: isChain ? readChain(field, text, publicKey) : null, kid: '', onlyPss };
}

/** The PEM may be SPKI, PKCS#1 or a chain of certificates. */
export function readForeignKey(pem: string, jwk: JsonObject | undefined): ForeignKey {
  if (!pem === !jwk) throw invalid('give either public_key_pem or public_key');
  return jwk ? fromJwk('public_key', jwk) : fromPem('public_key_pem', pem);
}
