// Where modules differ. For each quirk, this lists the ways that the standard allows, the best first, with the
// failures that each may cure. The way that worked is tried first from then on, for as long as this process lives.
import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import {
  ALGORITHMS,
  CURVES,
  type AlgorithmName,
  type Curve,
  type KeyType,
} from '../../core/keys/algorithms.js';
import { asText } from '../generated-names.js';
import { Fault, type SignMode, type ObjectName, type TokenInfo } from '../protocol.js';
import { EDWARDS25519, read } from './attributes.js';
import { returnValueOf } from './faults.js';
import { mechanismOf, type Mechanism } from './mechanisms.js';

/** What a token says of itself. */
interface Token {
  info: TokenInfo;
  needsLogin: boolean;
  lists(mechanism: Mechanism): boolean;
}

/** The token did the work but not as asked, and it has been undone. */
export class UnfitKey extends Fault {
  constructor(
    /** `leftover`: the token reported a failure, and kept the key all the same. */
    readonly what: 'name' | 'kind' | 'leftover',
    fault: Fault,
  ) {
    super(fault.data);
  }
}

/** A way of asking, and the failures after which it is worth a try: return values, or an UnfitKey's `what`. */
type Way<T> = [way: T, cures: RegExp];

const learnt = new Map<string, number>();

function mayCure([, cures]: Way<unknown>, failure: unknown): boolean {
  return cures.test(failure instanceof UnfitKey ? failure.what : (returnValueOf(failure) ?? ''));
}

function tryWays<T, R>(quirk: string, ways: Way<T>[], work: (way: T) => R): R {
  const known = ways[learnt.get(quirk) ?? 0] as Way<T>;
  const failures: unknown[] = [];
  for (const way of new Set([known, ...ways])) {
    if (failures.length > 0 && !mayCure(way, failures.at(-1))) continue;
    try {
      const result = work(way[0]);
      if (way !== known) learnt.set(quirk, ways.indexOf(way));
      return result;
    } catch (error) {
      if (!ways.some((other) => mayCure(other, error))) throw error;
      failures.push(error);
    }
  }
  // A key that was made says more than a template that was refused.
  throw failures.find((failure) => failure instanceof UnfitKey) ?? failures[0];
}

/** For ways that are all worth a try after the same failures. */
function anyOf<T>(ways: readonly T[], cures: RegExp): Way<T>[] {
  return ways.map((way) => [way, cures]);
}

const TEMPLATE = /^CKR_(ATTRIBUTE|TEMPLATE)_/;
const TEMPLATE_OR_KIND = /^CKR_(ATTRIBUTE|TEMPLATE)_|^kind$/;

/** A token may grant these uses by default, or refuse to hear of some. As many are denied as it allows. */
const DENIALS: Way<graphene.ITemplate>[] = [
  [{ decrypt: false, unwrap: false, derive: false, signRecover: false }, TEMPLATE],
  [{ decrypt: false, unwrap: false, derive: false }, TEMPLATE],
  [{ decrypt: false, unwrap: false }, TEMPLATE],
  [{ decrypt: false, derive: false }, TEMPLATE_OR_KIND],
  [{ derive: false }, TEMPLATE],
  [{}, TEMPLATE],
];

/** Runs `work` with the attributes that keep a new private key in the token, for signing alone. */
export function withProtection<R>(
  { needsLogin, info }: Token,
  purpose: 'generate' | 'import',
  type: KeyType,
  work: (attributes: graphene.ITemplate) => R,
): R {
  // Where nobody logs in, the token may refuse a private object.
  const privacy: Way<boolean>[] = [[true, TEMPLATE]];
  if (!needsLogin) privacy.push([false, /^CKR_(ATTRIBUTE_|TEMPLATE_|USER_NOT_LOGGED_IN)/]);
  // Some releases of Yubico's module take any CKA_UNWRAP for true, and make a wrap key with every capability.
  // That is not safe to learn by trying, since deleting it takes a right of its own.
  const denials = DENIALS.filter(
    ([denied]) => !('unwrap' in denied && info.manufacturer.startsWith('Yubico')),
  );
  const secret = { token: true, sensitive: true, extractable: false, sign: true };
  return tryWays(`privacy ${String(needsLogin)}`, privacy, (isPrivate) =>
    tryWays(`uses ${purpose} ${type} ${denials.length}`, denials, (denied) =>
      work({ ...secret, ...denied, private: isPrivate }),
    ),
  );
}

const isTpm = ({ info }: Token): boolean => info.library.startsWith('TPM2.0 Cryptoki');

/** What a generated public key is to say of its use. */
export function publicUse(token: Token): graphene.ITemplate {
  // tpm2-pkcs11 ties CKA_VERIFY to CKA_DECRYPT. Its refusal is like any other, and would teach us to allow decryption.
  return isTpm(token) ? {} : { verify: true };
}

/** Runs `work` with the curve's CKA_EC_PARAMS: its OID, or the name that PKCS#11 3.0 gives it. */
export function withCurve<R>(crv: Curve, work: (parameters: Buffer) => R): R {
  const refused = /^CKR_(ATTRIBUTE|TEMPLATE|CURVE|DOMAIN_PARAMS)_/;
  const forms = [CURVES[crv].oid, ...(crv === 'Ed25519' ? [EDWARDS25519] : [])];
  return tryWays(`curve ${crv}`, anyOf(forms, refused), (form) => work(Buffer.from(form, 'hex')));
}

/** tpm2-pkcs11 stores a new P-521 point behind a length that is not DER, and then cannot read it back to sign. */
export function mendPoint(half: graphene.SessionObject): void {
  try {
    const point = read(half, pkcs11js.CKA_EC_POINT);
    if (point?.length !== 2 + 0x85 || point[1] !== 0x85) return;
    half.setAttribute(pkcs11js.CKA_EC_POINT, Buffer.concat([Buffer.of(0x04, 0x81), point.subarray(1)]));
  } catch {
    // The key's first signature shows whether it mattered.
  }
}

/** Runs `work` with a name for a new key: as asked, as one text for id and label, or with an id of two bytes. */
export function withName<R>(asked: ObjectName, freeShortId: () => string, work: (name: ObjectName) => R): R {
  const ways: Way<() => ObjectName>[] = [
    [() => asked, /^(name|CKR_ATTRIBUTE_VALUE_INVALID)$/],
    // A passing fault must not teach us short ids.
    [() => asked, /^leftover$/],
    [() => asText(asked), /^(name|CKR_ATTRIBUTE_VALUE_INVALID)$/],
    [() => ({ ...asked, objectId: freeShortId() }), /^(name|leftover|CKR_ATTRIBUTE_VALUE_INVALID)$/],
  ];
  return tryWays('name', ways, (name) => work(name()));
}

/** Runs `work` with no further attribute for an imported private key, or with its point, where NSS looks for it. */
export function withPublicValue<R>(point: Buffer | undefined, work: (more: pkcs11js.Template) => R): R {
  const CKA_NSS_DB = 0xd5a0db00;
  if (!point) return work([]);
  return tryWays('public value', anyOf([[], [{ type: CKA_NSS_DB, value: point }]], TEMPLATE), work);
}

/** Runs `work` with a hash for RSA-OAEP. SoftHSM has SHA-1 alone. */
export function withOaepHash<R>(work: (hash: 'SHA256' | 'SHA1') => R): R {
  return tryWays('OAEP hash', anyOf(['SHA256', 'SHA1'] as const, /^CKR_(ARGUMENTS_BAD|MECHANISM_)/), work);
}

export const MECHANISM_REFUSED =
  /^CKR_(MECHANISM_|KEY_FUNCTION_NOT_PERMITTED|KEY_TYPE_INCONSISTENT|FUNCTION_NOT_SUPPORTED|FUNCTION_REJECTED|ACTION_PROHIBITED)/;
const VAGUE = /^CKR_(GENERAL_ERROR|FUNCTION_FAILED)/;
const VAGUE_OR_REFUSED = new RegExp(`${VAGUE.source}|${MECHANISM_REFUSED.source}`);
const OUTPUT_REFUSED = /^CKR_(ARGUMENTS_BAD|SIGNATURE_LEN_RANGE)/;

function allowedMechanisms(key: graphene.SessionObject): string {
  try {
    return read(key, pkcs11js.CKA_ALLOWED_MECHANISMS)?.toString('hex') ?? '';
  } catch {
    // It only tells keys apart, and must not keep one from signing.
    return '';
  }
}

/**
 * Runs `work` with a mode of signing. A digest comes first, since it keeps the claims off the device. Keys that allow
 * the same mechanisms share an answer. A mechanism that the token does not list is still tried, last.
 */
export function withSignMode<R>(
  token: Token,
  key: graphene.SessionObject,
  name: AlgorithmName,
  work: (mode: SignMode) => R,
): R {
  const algorithm = ALGORITHMS[name];
  const unlisted = (hashing: boolean): number => Number(!token.lists(mechanismOf(algorithm, hashing)));
  const listedFirst = (algorithm.hash ? [false, true] : [false]).sort((a, b) => unlisted(a) - unlisted(b));
  const mechanisms = anyOf(listedFirst, VAGUE_OR_REFUSED);
  // A vague answer may be a passing fault, which must not teach us to send the claims.
  if (mechanisms[1]?.[0]) mechanisms.splice(1, 0, [false, VAGUE]);
  const outputs = anyOf([false, true], OUTPUT_REFUSED);
  return tryWays(`mechanism ${name} ${allowedMechanisms(key)}`, mechanisms, (hashing) =>
    tryWays(`output ${name}`, outputs, (exactOutput) => work({ hashing, exactOutput })),
  );
}

/**
 * Whether a refusal may come from keys that the module holds on to until its process ends. Then it will not destroy
 * them, and a TPM has no room to load another, which its answer does not tell from a full disk.
 */
export function holdsKeys(token: Token, returnValue: string | undefined, destroying: boolean): boolean {
  if (destroying) return returnValue === 'CKR_FUNCTION_FAILED';
  return returnValue === 'CKR_GENERAL_ERROR' && isTpm(token);
}
