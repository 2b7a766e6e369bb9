import { randomUUID } from 'node:crypto';
import graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHMS } from '../../core/keys/algorithms.js';
import { quote } from '../../core/text.js';
import { Fault, type Binding, type HsmKey, type ObjectName, type PairSummary } from '../protocol.js';
import { readName, readNumber, readType } from './attributes.js';
import type { Connection } from './connection.js';
import { describe, refusal, returnValueOf } from './faults.js';
import { MECHANISM_REFUSED, withSignMode } from './quirks.js';
import { SCHEMES, signingMechanisms } from './mechanisms.js';
import { MISMATCH, SigningKey } from './signing-key.js';

export const PRIVATE = { class: pkcs11js.CKO_PRIVATE_KEY };
export const PUBLIC = { class: pkcs11js.CKO_PUBLIC_KEY };

export const attributes = (template: graphene.ITemplate): pkcs11js.Template =>
  graphene.Template.toPkcs11(template);

export function templateOf({ objectId, objectLabel }: Partial<ObjectName>): graphene.ITemplate {
  return {
    ...(objectId && { id: Buffer.from(objectId, 'hex') }),
    ...(objectLabel && { label: objectLabel }),
  };
}

export function shown({ objectId, objectLabel }: Partial<ObjectName>): string {
  const parts = [objectLabel && `label ${quote(objectLabel)}`, objectId && `object_id ${objectId}`];
  return parts.filter(Boolean).join(' and ');
}

export function objectAt({ session }: Connection, handle: Buffer): graphene.SessionObject {
  return new graphene.SessionObject(handle, session, session.lib);
}

/** With `until`, only the objects that the token has given by then. */
export function search(
  { session }: Connection,
  template: graphene.ITemplate,
  until = Infinity,
): graphene.SessionObject[] {
  try {
    return [...session.find(template, () => performance.now() < until)];
  } catch (error) {
    // No object of this token can have such a name, or be of that class.
    if (returnValueOf(error) === 'CKR_ATTRIBUTE_VALUE_INVALID') return [];
    throw error;
  }
}

export function find(
  connection: Connection,
  template: graphene.ITemplate,
  name: Partial<ObjectName>,
): graphene.SessionObject[] {
  if (!name.objectId && !name.objectLabel)
    throw refusal('a search for no name would match every key', 'internal');
  return search(connection, { ...template, ...templateOf(name) });
}

/** A label may be changed, so the id alone will do. */
function candidatesFor(connection: Connection, key: HsmKey): graphene.SessionObject[] {
  // A key of another type can crash the module, so it is never tried. Not every module can search by type.
  const { keyType } = SCHEMES[ALGORITHMS[key.algorithm].scheme];
  const named = (name: Partial<ObjectName>): graphene.SessionObject[] =>
    find(connection, PRIVATE, name).filter((object) => readNumber(object, pkcs11js.CKA_KEY_TYPE) === keyType);
  const exact = named(key);
  return exact.length > 0 || !key.objectId ? exact : named({ objectId: key.objectId });
}

function prove(connection: Connection, key: HsmKey, object: graphene.SessionObject): Binding {
  const handle = object.handle.toString('hex');
  const { lib, handle: session } = connection.session;
  try {
    return withSignMode(connection, object, key.algorithm, (mode) => {
      // With its spaces, this can never be part of a JWT.
      const [signer, input] = [
        new SigningKey({ ...key, ...mode, handle }),
        `keyturn key check ${randomUUID()}`,
      ];
      if (!signer.verifies(input, signer.sign(lib, session, input))) throw MISMATCH;
      return { ...mode, handle };
    });
  } catch (error) {
    if (!MECHANISM_REFUSED.test(returnValueOf(error) ?? '')) throw error;
    const needs = `to let the key sign (CKA_SIGN) with ${signingMechanisms(ALGORITHMS[key.algorithm]).join(' or ')}`;
    const message = `the token will not sign ${key.algorithm} with this key (${describe(error)}); it needs ${needs}`;
    throw new Fault({ kind: 'refused', message, needs, declined: true });
  }
}

/** Returns the handle of the private key, once a signature of it has verified under the public key. */
export function bind(connection: Connection, key: HsmKey): Binding {
  let failure: unknown = refusal(`the token has no ${key.algorithm} private key with ${shown(key)}`);
  for (const candidate of candidatesFor(connection, key)) {
    try {
      return prove(connection, key, candidate);
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

export function list(connection: Connection, name: Partial<ObjectName>): PairSummary[] {
  const found = search(connection, { ...PRIVATE, ...templateOf(name) });
  // A logged-out token finds no private key, which must not pass for having none.
  connection.check();
  return found.map((object) => ({ ...readName(object), type: readType(object) ?? 'unsupported' }));
}
