import graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHMS, CURVES, type KeySpec } from '../../core/algorithms.js';
import type { PublicKey } from '../../core/jwk.js';
import type { ObjectName } from '../protocol.js';
import { readFlag, readName, readPublicKey } from './attributes.js';
import type { Connection } from './connection.js';
import { describe, refusal, returnValueOf } from './faults.js';
import { SCHEMES } from './mechanisms.js';
import { templateOf } from './objects.js';

const UNSUPPORTED =
  /^CKR_(MECHANISM|CURVE|DOMAIN_PARAMS|KEY_SIZE|TEMPLATE|ATTRIBUTE|FUNCTION_NOT|TOKEN_WRITE)/;

/** A token may grant these uses by default, or refuse to hear of some. As many are denied as it allows. */
const DENIALS: graphene.ITemplate[] = [
  { decrypt: false, unwrap: false, derive: false, signRecover: false },
  { decrypt: false, unwrap: false, derive: false },
  { decrypt: false, unwrap: false },
  { decrypt: false, derive: false },
  { derive: false },
  {},
];

type Pair = Record<'publicKey' | 'privateKey', graphene.SessionObject>;

/** graphene's own generateKeyPair overrules CKA_PRIVATE. */
function generateFrom(
  session: graphene.Session,
  mechanism: number,
  publicHalf: graphene.ITemplate,
  privateHalf: graphene.ITemplate,
): Pair {
  const { publicKey, privateKey } = session.lib.C_GenerateKeyPair(
    session.handle,
    graphene.Mechanism.create(mechanism),
    graphene.Template.toPkcs11({ ...publicHalf, class: pkcs11js.CKO_PUBLIC_KEY }),
    graphene.Template.toPkcs11({ ...privateHalf, class: pkcs11js.CKO_PRIVATE_KEY }),
  );
  const object = (handle: Buffer): graphene.SessionObject =>
    new graphene.SessionObject(handle, session, session.lib);
  return { publicKey: object(publicKey), privateKey: object(privateKey) };
}

function generatePair({ session, info, needsLogin }: Connection, args: KeySpec & ObjectName): Pair {
  const { scheme, crv } = ALGORITHMS[args.algorithm];
  const shape = crv
    ? { paramsEC: Buffer.from(CURVES[crv].oid, 'hex') }
    : { modulusBits: args.rsaBits, publicExponent: Buffer.from([1, 0, 1]) };
  const stored = { ...templateOf(args), token: true };
  // tpm2-pkcs11 ties CKA_VERIFY to CKA_DECRYPT, and fails a template in which they differ.
  const verify = info.library.startsWith('TPM2.0 Cryptoki') ? {} : { verify: true };
  const secret = { sensitive: true, extractable: false, sign: true };
  let failure: unknown;
  // Where nobody logs in, the token may refuse a private object.
  for (const isPrivate of needsLogin ? [true] : [true, false]) {
    for (const denials of DENIALS) {
      try {
        return generateFrom(
          session,
          SCHEMES[scheme].generate,
          { ...stored, ...shape, ...verify, ...(!isPrivate && { private: false }) },
          { ...stored, ...secret, ...denials, private: isPrivate },
        );
      } catch (error) {
        if (!/^CKR_(ATTRIBUTE_|TEMPLATE_|USER_NOT_LOGGED_IN)/.test(returnValueOf(error) ?? '')) throw error;
        failure = error;
        if (returnValueOf(error) === 'CKR_USER_NOT_LOGGED_IN') break;
      }
    }
  }
  throw failure;
}

export function generate(connection: Connection, args: KeySpec & ObjectName): PublicKey {
  const { scheme, crv } = ALGORITHMS[args.algorithm];
  const lacks = (detail: string): Error =>
    refusal(
      `the token cannot make a key for ${args.algorithm} (${detail}); keyturn doctor lists what it can`,
    );
  if (
    ![SCHEMES[scheme].generate, SCHEMES[scheme].sign].every((needed) =>
      connection.mechanisms.includes(needed),
    )
  ) {
    throw lacks('it lacks the mechanism');
  }
  let pair: Pair;
  try {
    pair = generatePair(connection, args);
  } catch (error) {
    throw UNSUPPORTED.test(returnValueOf(error) ?? '') ? lacks(describe(error)) : error;
  }

  // By handle, since a search by name may never find them.
  const discard = (detail: string): Error => {
    pair.privateKey.destroy();
    try {
      pair.publicKey.destroy();
    } catch (error) {
      // Some tokens remove both halves at once.
      if (returnValueOf(error) !== 'CKR_OBJECT_HANDLE_INVALID') throw error;
    }
    return lacks(detail);
  };
  const { privateKey } = pair;
  if (
    readFlag(privateKey, pkcs11js.CKA_SENSITIVE) === false ||
    readFlag(privateKey, pkcs11js.CKA_EXTRACTABLE)
  ) {
    throw discard('it made the private key readable or extractable');
  }
  const { objectId, objectLabel } = readName(privateKey);
  if (objectId !== args.objectId || objectLabel !== args.objectLabel) {
    throw discard("it chose its own CKA_ID or label; make the key with the vendor's tool and adopt it");
  }
  const publicKey = readPublicKey(pair.publicKey, crv ?? 'RSA');
  if (!publicKey) throw discard('it does not show the public key');
  return publicKey;
}
