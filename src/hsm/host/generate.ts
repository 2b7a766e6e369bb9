import { randomInt } from 'node:crypto';
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHMS, PARAMETER_SETS, keyTypeFor, type KeySpec } from '../../core/keys/algorithms.js';
import { printable } from '../../core/text.js';
import { answersTo } from '../generated-names.js';
import type { Fault, NewPair, ObjectName } from '../protocol.js';
import { isExposed, readFlag, readName, readPublicKey } from './attributes.js';
import type { Connection } from './connection.js';
import { destroyHalves, discard } from './destroy.js';
import { describe, refusal, returnValueOf } from './faults.js';
import { UnfitKey, mendPoint, publicUse, withCurve, withName, withProtection } from './quirks.js';
import { NEWER, SCHEMES, numberOf, signingMechanisms } from './mechanisms.js';
import { PRIVATE, PUBLIC, attributes, find, objectAt, templateOf } from './objects.js';

/** The token has declined, and made nothing. */
const DECLINED = /^CKR_(MECHANISM|CURVE|DOMAIN_PARAMS|KEY_SIZE|TEMPLATE|ATTRIBUTE|FUNCTION_NOT|TOKEN_WRITE)/;

type Order = KeySpec & ObjectName;
type Pair = Record<'publicKey' | 'privateKey', graphene.SessionObject>;

function cannot({ algorithm }: KeySpec, detail: string, needs?: string): Fault {
  const message = `the token cannot make a key for ${algorithm} (${detail}); keyturn doctor lists what it can`;
  return refusal(message, 'failed_precondition', needs);
}

function checkMechanisms(connection: Connection, order: Order): void {
  const algorithm = ALGORITHMS[order.algorithm];
  const missing = [[SCHEMES[algorithm.scheme].generate], signingMechanisms(algorithm)]
    .filter((choices) => !choices.some((mechanism) => connection.lists(mechanism)))
    .map((choices) => choices.join(' or '));
  if (missing.length > 0) throw cannot(order, 'it lacks the mechanism', missing.join(', and '));
}

/** Runs `work` with the attributes that say which key to make. */
function withShape<R>({ algorithm, rsaBits }: KeySpec, work: (shape: pkcs11js.Template) => R): R {
  const { crv, set } = ALGORITHMS[algorithm];
  if (crv) return withCurve(crv, (paramsEC) => work(attributes({ paramsEC })));
  if (set) return work([{ type: NEWER.CKA_PARAMETER_SET, value: PARAMETER_SETS[set].number }]);
  return work(attributes({ modulusBits: rsaBits, publicExponent: Buffer.from([1, 0, 1]) }));
}

function freeShortId(connection: Connection): string {
  for (;;) {
    const objectId = randomInt(0x1000, 0xff00).toString(16);
    if (find(connection, {}, { objectId }).length === 0) return objectId;
  }
}

/** graphene's own generateKeyPair overrules CKA_PRIVATE. */
function generatePair(
  connection: Connection,
  order: Order,
  publicHalf: pkcs11js.Template,
  privateHalf: pkcs11js.Template,
): Pair {
  const { session } = connection;
  const mechanism = numberOf(SCHEMES[ALGORITHMS[order.algorithm].scheme].generate);
  try {
    const made = session.lib.C_GenerateKeyPair(session.handle, { mechanism }, publicHalf, privateHalf);
    return {
      publicKey: objectAt(connection, made.publicKey),
      privateKey: objectAt(connection, made.privateKey),
    };
  } catch (error) {
    if (DECLINED.test(returnValueOf(error) ?? '') || !discard(connection, order)) throw error;
    const needs = 'the right to store a key with its CKA_ID and label';
    throw new UnfitKey('leftover', refusal(`the token answered ${describe(error)}`, 'unavailable', needs));
  }
}

/** Throws unless the pair is what was asked for, and a search will find it again. */
function accept(connection: Connection, order: Order, name: ObjectName, pair: Pair): NewPair {
  if (isExposed(pair.privateKey)) {
    const needs = 'to keep a key sensitive and not extractable';
    throw cannot(order, 'it made the private key readable or extractable', needs);
  }
  const given = readName(pair.privateKey);
  const { objectLabel: label } = given;
  const isText = label === name.objectLabel || (printable(label) === label && !label.includes('\ufffd'));
  if (given.objectId !== name.objectId || !answersTo(order, given) || !isText) {
    const detail = "it chose its own CKA_ID or label; make the key with the vendor's tool and adopt it";
    throw new UnfitKey('name', cannot(order, detail, 'to keep the CKA_ID that it is given'));
  }
  if (
    readFlag(pair.privateKey, pkcs11js.CKA_SIGN) === false ||
    find(connection, PRIVATE, given).length === 0
  ) {
    const needs = 'to make a private key that may sign, and that a search finds';
    throw new UnfitKey('kind', cannot(order, 'it does not show what it made as a signing key', needs));
  }
  const publicKey = readPublicKey(pair.publicKey, keyTypeFor(order.algorithm));
  if (!publicKey) throw cannot(order, 'it does not show the public key', 'to let a public key be read');
  if (publicKey.kty === 'EC') Object.values(pair).forEach(mendPoint);
  return { ...given, publicKey };
}

function attempt(
  connection: Connection,
  order: Order,
  name: ObjectName,
  shape: pkcs11js.Template,
  protection: graphene.ITemplate,
): NewPair {
  const open = { ...publicUse(connection), token: true, ...(!protection.private && { private: false }) };
  const publicHalf = [...attributes({ ...PUBLIC, ...templateOf(name), ...open }), ...shape];
  const privateHalf = attributes({ ...PRIVATE, ...templateOf(name), ...protection });
  const pair = generatePair(connection, order, publicHalf, privateHalf);
  try {
    return accept(connection, order, name, pair);
  } catch (error) {
    // By handle, since a search by name may never find them.
    destroyHalves([pair.privateKey], () => [pair.publicKey]);
    throw error;
  }
}

export function generate(connection: Connection, order: Order): NewPair {
  checkMechanisms(connection, order);
  const { algorithm, objectId, objectLabel } = order;
  try {
    return withName(
      { objectId, objectLabel },
      () => freeShortId(connection),
      (name) =>
        withShape(order, (shape) =>
          withProtection(connection, 'generate', keyTypeFor(algorithm), (protection) =>
            attempt(connection, order, name, shape, protection),
          ),
        ),
    );
  } catch (error) {
    if (!DECLINED.test(returnValueOf(error) ?? '')) throw error;
    const kind = keyTypeFor(algorithm) === 'RSA' ? `RSA-${order.rsaBits}` : keyTypeFor(algorithm);
    throw cannot(order, describe(error), `to generate ${kind} keys that are stored, sensitive and may sign`);
  }
}
