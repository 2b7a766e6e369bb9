import { randomUUID } from 'node:crypto';
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHMS, CURVES } from '../../core/algorithms.js';
import { quote } from '../../core/text.js';
import type { FoundPair, HsmKey, ObjectName, PairSummary } from '../protocol.js';
import { readFlag, readName, readPublicKey, readType } from './attributes.js';
import type { Connection } from './connection.js';
import { refusal } from './faults.js';
import { SCHEMES } from './mechanisms.js';
import { MISMATCH, SigningKey } from './signing-key.js';

const PRIVATE = { class: pkcs11js.CKO_PRIVATE_KEY };
const PUBLIC = { class: pkcs11js.CKO_PUBLIC_KEY };

export function templateOf({ objectId, objectLabel }: Partial<ObjectName>): graphene.ITemplate {
  return {
    ...(objectId && { id: Buffer.from(objectId, 'hex') }),
    ...(objectLabel && { label: objectLabel }),
  };
}

function shown({ objectId, objectLabel }: Partial<ObjectName>): string {
  const parts = [objectLabel && `label ${quote(objectLabel)}`, objectId && `object_id ${objectId}`];
  return parts.filter(Boolean).join(' and ');
}

function find(
  { session }: Connection,
  template: graphene.ITemplate,
  name: Partial<ObjectName>,
): graphene.SessionObject[] {
  if (!name.objectId && !name.objectLabel)
    throw refusal('a search for no name would match every key', 'internal');
  return [...session.find({ ...template, ...templateOf(name) })];
}

/** A label may be changed, or differ between the halves of a pair; the id is what PKCS#11 ties them by. */
function findEither(
  connection: Connection,
  template: graphene.ITemplate,
  name: ObjectName,
): graphene.SessionObject[] {
  const exact = find(connection, template, name);
  if (exact.length > 0 || !name.objectId) return exact;
  return find(connection, template, { objectId: name.objectId });
}

/** Returns the handle of the private key, once a signature of it has verified under the public key. */
export function bind(connection: Connection, key: HsmKey): string {
  const { lib, handle: session } = connection.session;
  // A key of another type can crash the module, so it is never tried.
  const { keyType } = SCHEMES[ALGORITHMS[key.algorithm].scheme];
  let failure: unknown = refusal(`the token has no ${key.algorithm} private key with ${shown(key)}`);
  for (const candidate of findEither(connection, { ...PRIVATE, keyType }, key)) {
    const handle = candidate.handle.toString('hex');
    try {
      // With its spaces, this can never be part of a JWT.
      const [signer, input] = [new SigningKey({ ...key, handle }), `keyturn key check ${randomUUID()}`];
      if (signer.verifies(input, signer.sign(lib, session, input))) return handle;
      failure = MISMATCH;
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

export function inspect(connection: Connection, wanted: Partial<ObjectName>): FoundPair {
  const [privateKey, ...more] = find(connection, PRIVATE, wanted);
  if (!privateKey) {
    throw refusal(
      `the token has no private key with ${shown(wanted)}; keyturn doctor lists its keys (if it shows this one, restart Keyturn)`,
      'not_found',
    );
  }
  if (more.length > 0) {
    const ids = [privateKey, ...more].slice(0, 10).map((object) => shown(readName(object)));
    throw refusal(`${shown(wanted)} is ambiguous: it fits ${ids.join('; ')}; give both label and object_id`);
  }
  const name = readName(privateKey);
  const type = readType(privateKey);
  if (!type)
    throw refusal(`the key is of an unsupported type; Keyturn takes RSA, ${Object.keys(CURVES).join(', ')}`);

  let publicKey = readPublicKey(privateKey, type);
  if (!publicKey) {
    const [half, ...others] = findEither(connection, PUBLIC, name);
    if (others.length > 0) throw refusal(`${shown(name)} is ambiguous: it fits several public keys`);
    publicKey = half && readPublicKey(half, type);
  }
  if (!publicKey)
    throw refusal(`the token has no public key with ${shown(name)}; import it beside the private one`);
  return {
    ...name,
    publicKey,
    sensitive: readFlag(privateKey, pkcs11js.CKA_SENSITIVE),
    extractable: readFlag(privateKey, pkcs11js.CKA_EXTRACTABLE),
  };
}

export function list({ session }: Connection): PairSummary[] {
  return [...session.find(PRIVATE)].map((object) => ({
    ...readName(object),
    type: readType(object) ?? 'unsupported',
  }));
}

/** Takes only what has both the id and the label that Keyturn gave it, and refuses while the id still has a private key. */
export function destroy(connection: Connection, name: ObjectName): boolean {
  if (!name.objectId || !name.objectLabel)
    throw refusal('destruction needs both an id and a label', 'internal');
  // Some tokens remove both halves at once, so the second is looked for only when the first is gone.
  const found = find(connection, PRIVATE, name);
  for (const object of found) object.destroy();
  const [survivor] = find(connection, PRIVATE, { objectId: name.objectId });
  if (survivor) {
    throw refusal(
      `the token still has a private key with ${shown(readName(survivor))}; ` +
        `if it is Keyturn's, label it ${quote(name.objectLabel)} again or remove it, and otherwise give it another id`,
    );
  }
  for (const object of find(connection, PUBLIC, name)) object.destroy();
  // A logged-out token finds no private key, which must not pass for its destruction.
  connection.check();
  return found.length > 0;
}
