import { constants, createCipheriv, publicEncrypt, randomBytes } from 'node:crypto';
import pkcs11js from 'pkcs11js';
import { keyObjectOf } from '../key-objects.js';
import { readPublicKey } from './attributes.js';
import type { Connection } from './connection.js';
import { refusal } from './faults.js';
import { withOaepHash } from './quirks.js';
import { numberOf } from './mechanisms.js';
import { attributes, objectAt } from './objects.js';

// Some tokens take a private key only encrypted: under an AES key, which is sent under an RSA key of the token's own.
// Both are session objects, so they go when the session closes, and not even a crash leaves them behind.

/** RFC 5649, by its name in PKCS#11 3.0 and by its earlier one. */
const KWP = ['CKM_AES_KEY_WRAP_KWP', 'CKM_AES_KEY_WRAP_PAD'] as const;
const KWP_IV = Buffer.from('a65959a6', 'hex');
const CKZ_DATA_SPECIFIED = 1;

const UNWRAPPER = { token: false, sensitive: true, extractable: false, unwrap: true };

/** Returns the handle of the AES key. */
function sendAesKey(connection: Connection, secret: Buffer): Buffer {
  const { lib, handle } = connection.session;
  const shape = { modulusBits: 3072, publicExponent: Buffer.from([1, 0, 1]) };
  const pair = lib.C_GenerateKeyPair(
    handle,
    { mechanism: pkcs11js.CKM_RSA_PKCS_KEY_PAIR_GEN },
    attributes({ token: false, wrap: true, ...shape }),
    attributes(UNWRAPPER),
  );
  const publicKey = readPublicKey(objectAt(connection, pair.publicKey), 'RSA');
  if (!publicKey) throw refusal('it does not show the public key to wrap under');
  return withOaepHash((hash) => {
    const parameter: pkcs11js.RsaOAEP = {
      type: pkcs11js.CK_PARAMS_RSA_OAEP,
      hashAlg: pkcs11js[hash === 'SHA1' ? 'CKM_SHA_1' : 'CKM_SHA256'],
      mgf: pkcs11js[`CKG_MGF1_${hash}`],
      source: CKZ_DATA_SPECIFIED,
    };
    const key = { key: keyObjectOf(publicKey), padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: hash };
    return lib.C_UnwrapKey(
      handle,
      { mechanism: pkcs11js.CKM_RSA_PKCS_OAEP, parameter },
      pair.privateKey,
      publicEncrypt(key, secret),
      attributes({ ...UNWRAPPER, class: pkcs11js.CKO_SECRET_KEY, keyType: pkcs11js.CKK_AES }),
    );
  });
}

/** Runs `work` with a function that has the token unwrap the key under a template, and returns its handle. */
export function withUnwrapping<R>(
  connection: Connection,
  pkcs8: Buffer,
  work: (unwrap: (template: pkcs11js.Template) => Buffer) => R,
): R {
  const { lib, handle: session } = connection.session;
  const kwp = KWP.find((name) => connection.lists(name));
  if (!kwp) throw refusal(`it lacks ${KWP.join(' and ')}`);
  const secret = randomBytes(32);
  const aes = sendAesKey(connection, secret);
  const cipher = createCipheriv('id-aes256-wrap-pad', secret, KWP_IV);
  const wrapped = Buffer.concat([cipher.update(pkcs8), cipher.final()]);
  return work((template) => lib.C_UnwrapKey(session, { mechanism: numberOf(kwp) }, aes, wrapped, template));
}
