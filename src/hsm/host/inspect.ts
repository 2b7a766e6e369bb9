import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { KEY_TYPES } from '../key-objects.js';
import type { FoundPair, ObjectName } from '../protocol.js';
import { readFlag, readName, readType } from './attributes.js';
import type { Connection } from './connection.js';
import { refusal } from './faults.js';
import { PRIVATE, find, shown } from './objects.js';
import { findPublicHalf, halvesWithId } from './public-half.js';

function ambiguity(wanted: Partial<ObjectName>, fitting: graphene.SessionObject[]): Error {
  const names = fitting.slice(0, 10).map((object) => shown(readName(object)));
  const twin = names.find((name, index) => names.indexOf(name) < index);
  const twins = `several private keys have ${twin}, so no name tells them apart; remove all but one with the token's tool, or give each its own id`;
  const choice = `it fits ${[...new Set(names)].join('; ')}; give both label and object_id`;
  const advice = [new Set(names).size > 1 && choice, twin && twins].filter(Boolean).join('; ');
  return refusal(`${shown(wanted)} is ambiguous: ${advice}`);
}

/** An id may be that of a certificate alone. Its label leads on, but only to the key that it holds. */
function behindPublicHalf(connection: Connection, wanted: Partial<ObjectName>): FoundPair {
  const halves = wanted.objectId && !wanted.objectLabel ? halvesWithId(connection, wanted.objectId) : [];
  for (const { objectLabel, holds } of halves) {
    for (const candidate of objectLabel ? find(connection, PRIVATE, { objectLabel }) : []) {
      const pair = inspect(connection, readName(candidate));
      if (holds(pair.publicKey)) return pair;
    }
  }
  const advice =
    halves.length > 0
      ? 'only a certificate or a public key has that id, so name the private key itself'
      : 'keyturn doctor lists its keys (if it shows this one, restart Keyturn)';
  throw refusal(`the token has no private key with ${shown(wanted)}; ${advice}`, 'not_found');
}

/** Finds a key pair that another program has left in the token. */
export function inspect(connection: Connection, wanted: Partial<ObjectName>): FoundPair {
  const fitting = find(connection, PRIVATE, wanted);
  const [privateKey] = fitting;
  if (!privateKey) return behindPublicHalf(connection, wanted);
  if (fitting.length > 1) throw ambiguity(wanted, fitting);
  const type = readType(privateKey);
  if (!type) throw refusal(`the key is of an unsupported type; Keyturn takes ${KEY_TYPES}`);
  const name = readName(privateKey);
  return {
    ...name,
    ...findPublicHalf(connection, privateKey, name, type),
    sensitive: readFlag(privateKey, pkcs11js.CKA_SENSITIVE),
    extractable: readFlag(privateKey, pkcs11js.CKA_EXTRACTABLE),
  };
}
