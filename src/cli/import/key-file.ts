import {
  X509Certificate,
  createPrivateKey,
  createPublicKey,
  type JsonWebKey,
  type KeyObject,
} from 'node:crypto';
import { systemCodeOf } from '../../core/errors.js';
import { CURVES } from '../../core/keys/algorithms.js';
import { decodeText } from '../../core/text.js';
import { pemBlocks } from '../../keys/pem.js';
import { usage } from '../exit.js';

// Reads a private key in the forms that people keep one in. No message repeats anything from the file.

export interface KeyFile {
  key: KeyObject;
  /** What a JWK says of itself. */
  kid?: string | undefined;
  alg?: string | undefined;
}

/** Asked only if the key is encrypted. */
type Passphrase = () => Promise<string>;

export const IMPORTABLE = `only RSA, ${Object.keys(CURVES).join(', ')} can be imported`;

const PUBLIC = 'holds a public key, not a private one; "keyturn keys publish" takes those';
const CERTIFICATE = "holds a certificate, which has no private key in it; name the key's own file";
const DAMAGED = `holds a private key that is damaged, or of an unsupported type; ${IMPORTABLE}`;

/** The end of a sentence about the file. */
class Problem extends Error {}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function decrypt(key: Buffer | string, format: 'pem' | 'der', passphrase: string): KeyObject {
  try {
    return createPrivateKey({ key, format, type: 'pkcs8', passphrase });
  } catch (error) {
    if (systemCodeOf(error) === 'ERR_OSSL_EVP_UNSUPPORTED')
      throw new Problem(
        'is encrypted with an outdated cipher; convert it with "openssl pkey -provider legacy"',
      );
    throw new Problem('cannot be decrypted: the passphrase is wrong, or the file is damaged');
  }
}

async function fromDer(key: Buffer, passphrase: Passphrase): Promise<KeyFile | undefined> {
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    try {
      return { key: createPrivateKey({ key, format: 'der', type }) };
    } catch (error) {
      if (systemCodeOf(error) === 'ERR_MISSING_PASSPHRASE')
        return { key: decrypt(key, 'der', await passphrase()) };
    }
  }
  if (attempt(() => new X509Certificate(key))) throw new Problem(CERTIFICATE);
  for (const type of ['spki', 'pkcs1'] as const)
    if (attempt(() => createPublicKey({ key, format: 'der', type }))) throw new Problem(PUBLIC);
  // Version 3, and then a sequence.
  if (/^30(82....|80)02010330/.test(key.toString('hex', 0, 8)))
    throw new Problem(
      'is PKCS#12; pipe it in with "openssl pkcs12 -in FILE -nocerts -nodes | keyturn import -"',
    );
  return undefined;
}

async function fromPem(text: string, passphrase: Passphrase): Promise<KeyFile> {
  // In a variable or in JSON, line ends are often spelt out.
  const blocks = pemBlocks(text.replace(/\\[rn]/g, '\n'));
  const has = (pattern: RegExp): boolean => blocks.some(({ label }) => pattern.test(label));
  const [block, ...more] = blocks.filter(({ label }) => label.endsWith('PRIVATE KEY'));
  if (more.length > 0) throw new Problem('holds several private keys; give each a file of its own');
  if (!block) {
    if (has(/^BROKEN$/)) throw new Problem('holds a PEM block that is cut short');
    if (has(/CERTIFICATE$/)) throw new Problem(CERTIFICATE);
    throw new Problem(has(/PUBLIC KEY$/) ? PUBLIC : 'holds PEM, but no private key');
  }
  if (block.label.startsWith('OPENSSH'))
    throw new Problem('is in the format of OpenSSH; convert a copy with "ssh-keygen -p -m PKCS8 -f COPY"');
  if (/^-----BEGIN ENCRYPTED|^Proc-Type:/m.test(block.pem))
    return { key: decrypt(block.pem, 'pem', await passphrase()) };
  const key = attempt(() => createPrivateKey(block.pem));
  if (!key) throw new Problem(DAMAGED);
  return { key };
}

function fromJwk(text: string): KeyFile {
  const json = attempt(() => JSON.parse(text) as JsonWebKey);
  if (!json) throw new Problem('is not valid JSON');
  const [jwk, ...more] = Array.isArray(json.keys) ? (json.keys as (JsonWebKey | null)[]) : [json];
  if (more.length > 0) throw new Problem('is a JWKS of several keys; give each a file of its own');
  if (!jwk?.kty) throw new Problem('is JSON, but no JWK');
  if (jwk.kty === 'oct') throw new Problem('holds a shared secret; Keyturn signs only with key pairs');
  if (!('d' in jwk || 'priv' in jwk)) throw new Problem(PUBLIC);
  const key = attempt(() => createPrivateKey({ key: jwk, format: 'jwk' }));
  if (!key)
    throw new Problem(`holds a JWK that is damaged, incomplete or of an unsupported type; ${IMPORTABLE}`);
  const [kid, alg] = [jwk.kid, jwk.alg].map((value) => (typeof value === 'string' ? value : undefined));
  return { key, kid, alg };
}

async function fromAny(bytes: Buffer, passphrase: Passphrase): Promise<KeyFile> {
  // What stands above a PEM block may be in any encoding.
  const text = (attempt(() => decodeText('', bytes)) ?? bytes.toString('latin1')).trim();
  if (text === '') throw new Problem('is empty');
  if (text.includes('-----BEGIN ')) return fromPem(text, passphrase);
  if (text.startsWith('{')) return fromJwk(text);
  const der = /^[A-Za-z\d+/=\s]+$/.test(text) ? Buffer.from(text, 'base64') : bytes;
  const read = await fromDer(der, passphrase);
  if (!read) throw new Problem('is no private key in PEM, DER or JWK, or is damaged');
  return read;
}

export async function readKeyFile(what: string, bytes: Buffer, passphrase: Passphrase): Promise<KeyFile> {
  try {
    return await fromAny(bytes, passphrase);
  } catch (error) {
    throw error instanceof Problem ? usage(`${what} ${error.message}`) : error;
  }
}
