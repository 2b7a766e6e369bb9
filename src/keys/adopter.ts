import { X509Certificate, randomUUID } from 'node:crypto';
import type { Author } from '../core/audit.js';
import { alreadyExists, invalid } from '../core/errors.js';
import type { JsonObject } from '../core/json.js';
import { expiryWarning } from '../core/keys/certificate.js';
import { algorithmFor, thumbprint, type PublicKey } from '../core/keys/jwk.js';
import { addPending, addRetired } from '../core/keys/lifecycle.js';
import { keyIn, type Key, type KeyInSet, type KeyPair, type KeySet } from '../core/keys/model.js';
import { checkIdentifier, checkName, checkText, quote } from '../core/text.js';
import { findExisting } from '../hsm/existing-key.js';
import { parseKeyUri, parseObjectId } from '../hsm/key-names.js';
import type { ObjectName, TokenInfo } from '../hsm/protocol.js';
import { checkStrength } from '../hsm/strength.js';
import type { Transaction } from '../store/transaction.js';
import { claimForAdoption } from './intents.js';
import type { KeysParts } from './keys.js';
import { certificateOf } from './pem.js';
import { readForeignKey } from './foreign-key.js';
import { firstCertificate } from './x509.js';

// Takes in keys that were made elsewhere.

interface Naming {
  /** Empty for the thumbprint. */
  kid: string;
  algorithm?: string | undefined;
}

export interface Adoption extends Naming {
  label: string;
  objectId: string;
  uri?: string;
  retired: boolean;
}

export interface Publication extends Naming {
  publicKeyPem: string;
  publicKey?: JsonObject | undefined;
  until: number | undefined;
}

type Identity = Pick<KeyPair, 'id' | 'kid' | 'thumbprint' | 'algorithm' | 'publicKey' | 'adopted'>;

async function identify(publicKey: PublicKey, { settings }: KeySet, naming: Naming): Promise<Identity> {
  if (naming.kid) checkIdentifier('kid', naming.kid, 256);
  await checkStrength(publicKey);
  const algorithm = algorithmFor(publicKey, settings.algorithm, naming.algorithm);
  const print = await thumbprint(publicKey);
  return {
    id: randomUUID(),
    kid: naming.kid || print,
    thumbprint: print,
    algorithm,
    publicKey,
    adopted: true,
  };
}

async function checkUnknown(transaction: Transaction, pair: KeyPair): Promise<void> {
  for (const by of ['thumbprint', 'kid'] as const) {
    const known = (await transaction.key(by, pair[by]))?.key;
    if (!known) continue;
    const what = by === 'kid' ? `kid ${quote(pair.kid)} already names` : 'this key pair is already known as';
    const only = known.verifyOnly ? ' and was published only to verify' : '';
    throw alreadyExists(`${what} key ${known.id}, which is ${known.state}${only}`);
  }
}

function namesIn({ label, objectId, uri }: Adoption, token: TokenInfo | undefined): ObjectName[] {
  if (uri && (label || objectId)) throw invalid('give either uri, or label and object_id');
  if (uri) return parseKeyUri(checkText('uri', uri, 4096), token);
  if (!label && !objectId)
    throw invalid('give the label or the object_id of the key pair in the token, or its uri');
  return [
    {
      objectLabel: label && checkName('label', label, 1024),
      objectId: parseObjectId(objectId, 'object_id'),
    },
  ];
}

/** An expired certificate is kept all the same, since JWTs that are still alive may name it. */
function added(set: KeySet, { id, certificate }: KeyPair, author: Author, now: number): KeyInSet {
  author.warn?.(expiryWarning(certificate, now));
  return { set, key: keyIn(set, id) as Key };
}

/** Takes over a key pair that is in the token. */
export async function adoptKey(
  { hsm, editor, mirror, suitability }: KeysParts,
  setName: string,
  adoption: Adoption,
  author: Author,
): Promise<KeyInSet> {
  const names = namesIn(adoption, hsm.status.token);
  const set = await mirror.latest(setName);
  const { publicKey, extractable, certificate, objectId, objectLabel } = await findExisting(hsm, names);
  const naming = { kid: adoption.kid, algorithm: adoption.algorithm || undefined };
  const key = { ...(await identify(publicKey, set, naming)), objectId, objectLabel };
  suitability.checkForSet(setName, key.algorithm);
  await hsm.prove(key);
  const kept = certificate ? certificateOf(new X509Certificate(Buffer.from(certificate, 'base64'))) : null;
  const pair = {
    ...key,
    verifyOnly: false,
    certificate: kept ?? (await firstCertificate(hsm, key, set.settings)),
  };

  const edited = await editor.editSet(set.id, author, async (current, moment, transaction) => {
    await checkUnknown(transaction, pair);
    await claimForAdoption(transaction, pair);
    return (adoption.retired ? addRetired : addPending)(current, pair, moment);
  });
  if (extractable && !adoption.retired)
    author.warn?.('the private key is extractable, so copies may exist; rotate to a generated key soon');
  return added(edited, pair, author, mirror.clock.now());
}

/** Publishes a key whose private half is not Keyturn's. The token has no part in it. */
export async function publishKey(
  { editor, mirror, suitability }: KeysParts,
  setName: string,
  asked: Publication,
  author: Author,
): Promise<KeyInSet> {
  const { publicKey, certificate, kid, algorithm, onlyPss } = readForeignKey(
    asked.publicKeyPem,
    asked.publicKey,
  );
  const set = await mirror.latest(setName);
  const naming = { kid: asked.kid || kid, algorithm: asked.algorithm || algorithm };
  if (onlyPss && !naming.algorithm?.startsWith('PS'))
    throw invalid('the key is for RSA-PSS alone; give its algorithm: PS256, PS384 or PS512');
  const identity = await identify(publicKey, set, naming);
  suitability.checkForSet(setName, identity.algorithm);
  const pair = { ...identity, objectId: '', objectLabel: '', verifyOnly: true, certificate };
  const edited = await editor.editSet(set.id, author, async (current, moment, transaction) => {
    await checkUnknown(transaction, pair);
    return addRetired(current, pair, moment, asked.until);
  });
  return added(edited, pair, author, mirror.clock.now());
}
