import { createPrivateKey, type JsonWebKey } from 'node:crypto';
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHMS, keyTypeFor } from '../../core/keys/algorithms.js';
import type { PublicKey } from '../../core/keys/jwk.js';
import { Fault, type Imported, type ImportArgs } from '../protocol.js';
import { isExposed, readName } from './attributes.js';
import type { Connection } from './connection.js';
import { destroyHalves } from './destroy.js';
import { describe, faultOf, refusal, returnValueOf } from './faults.js';
import { withCurve, withProtection, withPublicValue } from './quirks.js';
import { inspect } from './inspect.js';
import { SCHEMES } from './mechanisms.js';
import { PRIVATE, PUBLIC, attributes, bind, find, objectAt, templateOf } from './objects.js';
import { withUnwrapping } from './unwrap.js';

const bytes = (base64url = ''): Buffer => Buffer.from(base64url, 'base64url');

function pointOf(key: PublicKey): Buffer | undefined {
  if (key.kty === 'EC') return Buffer.concat([Buffer.of(0x04), bytes(key.x), bytes(key.y)]);
  return key.kty === 'OKP' ? bytes(key.x) : undefined;
}

/** Runs `work` with the attributes that both halves have. */
function withShared<R>({ publicKey }: ImportArgs, work: (shared: graphene.ITemplate) => R): R {
  if (publicKey.crv) return withCurve(publicKey.crv, (paramsEC) => work({ paramsEC }));
  if (publicKey.kty === 'RSA')
    return work({ modulus: bytes(publicKey.n), publicExponent: bytes(publicKey.e) });
  throw refusal(`Keyturn cannot import ${keyTypeFor(publicKey.alg)} keys`);
}

function secretsOf({ kty, d, p, q, dp, dq, qi }: JsonWebKey): pkcs11js.Template {
  if (kty !== 'RSA') return [{ type: pkcs11js.CKA_VALUE, value: bytes(d) }];
  return [
    { type: pkcs11js.CKA_PRIVATE_EXPONENT, value: bytes(d) },
    { type: pkcs11js.CKA_PRIME_1, value: bytes(p) },
    { type: pkcs11js.CKA_PRIME_2, value: bytes(q) },
    { type: pkcs11js.CKA_EXPONENT_1, value: bytes(dp) },
    { type: pkcs11js.CKA_EXPONENT_2, value: bytes(dq) },
    { type: pkcs11js.CKA_COEFFICIENT, value: bytes(qi) },
  ];
}

function identityOf(args: ImportArgs): graphene.ITemplate {
  return { ...templateOf(args), keyType: SCHEMES[ALGORITHMS[args.algorithm].scheme].keyType };
}

/** Its failure is no refusal, since the key may still be there. The importer tries again on a new connection. */
function clearUp(work: () => void): void {
  try {
    work();
  } catch (error) {
    throw new Fault(faultOf(error));
  }
}

/** Runs `store` with templates for the private key until the token takes one. */
function storePrivate(
  connection: Connection,
  args: ImportArgs,
  store: (template: pkcs11js.Template) => Buffer,
): Buffer {
  return withPublicValue(pointOf(args.publicKey), (publicValue) =>
    withProtection(connection, 'import', keyTypeFor(args.algorithm), (protection) => {
      try {
        return store([...attributes({ ...PRIVATE, ...identityOf(args), ...protection }), ...publicValue]);
      } catch (error) {
        // Some tokens report a failure, and keep the key all the same.
        clearUp(() => destroyHalves(find(connection, PRIVATE, args), () => []));
        throw error;
      }
    }),
  );
}

function byCreation(connection: Connection, args: ImportArgs, pkcs8: Buffer): Buffer {
  const { lib, handle } = connection.session;
  const key = createPrivateKey({ key: pkcs8, format: 'der', type: 'pkcs8' });
  const secrets = secretsOf(key.export({ format: 'jwk' }));
  return withShared(args, (shared) =>
    storePrivate(connection, args, (template) =>
      lib.C_CreateObject(handle, [...template, ...attributes(shared), ...secrets]),
    ),
  );
}

function byAnyMethod(connection: Connection, args: ImportArgs): [Imported['method'], Buffer] {
  const pkcs8 = Buffer.from(args.pkcs8, 'base64');
  const answers = [];
  for (const method of args.methods) {
    try {
      if (method === 'creation') return [method, byCreation(connection, args, pkcs8)];
      return [method, withUnwrapping(connection, pkcs8, (unwrap) => storePrivate(connection, args, unwrap))];
    } catch (error) {
      if (error instanceof Fault ? error.data.kind !== 'refused' : !returnValueOf(error)) throw error;
      answers.push(`${method} (${describe(error)})`);
    }
  }
  throw refusal(
    `the token refused the key by ${answers.join(' and by ')}; use the vendor's tool, and then adopt it`,
  );
}

/** Returns its handle, or none: some tokens make a public object themselves, or have no such objects. */
function storePublic({ session }: Connection, args: ImportArgs): Buffer[] {
  const point = pointOf(args.publicKey);
  // In a DER OCTET STRING.
  const pointEC =
    point && Buffer.from([0x04, ...(point.length < 0x80 ? [] : [0x81]), point.length, ...point]);
  const template = { ...PUBLIC, ...identityOf(args), token: true, verify: true, ...(pointEC && { pointEC }) };
  try {
    return [
      withShared(args, (shared) =>
        session.lib.C_CreateObject(session.handle, attributes({ ...template, ...shared })),
      ),
    ];
  } catch (error) {
    if (!returnValueOf(error)) throw error;
    return [];
  }
}

/** Keeps the key only if it is secret, signs, and will be found by Adopt. */
export function importKey(connection: Connection, args: ImportArgs): Imported {
  const object = (handle: Buffer): graphene.SessionObject => objectAt(connection, handle);
  const [method, handle] = byAnyMethod(connection, args);
  const privateKey = object(handle);
  let publicHandles: Buffer[] = [];
  try {
    if (isExposed(privateKey)) throw refusal('the token made the private key readable or extractable');
    // The token may have chosen another.
    const name = readName(privateKey);
    publicHandles = storePublic(connection, { ...args, ...name });
    bind(connection, { id: '', algorithm: args.algorithm, publicKey: args.publicKey, ...name });
    inspect(connection, name);
    return { ...name, method };
  } catch (error) {
    clearUp(() => destroyHalves([privateKey], () => publicHandles.map(object)));
    throw refusal(`the key was removed again: ${describe(error)}`);
  }
}
