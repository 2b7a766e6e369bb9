import { create } from '@bufbuild/protobuf';
import { SignRequestSchema, type SignRequest } from '../gen/keyturn/v1/signing_key_pb.js';
import { checkNoOthers, invalid } from './checks.js';
import { KeyturnError } from './error.js';
import type { SignOptions } from './types.js';

/** Also true of an object from another realm, such as a test runner's. */
function isPlain(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** What the value is, if JSON would drop or change it. */
function flawOf(value: unknown): string | undefined {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return undefined;
  if (typeof value === 'number') {
    if (Object.is(value, -0)) return '-0';
    return Number.isFinite(value) ? undefined : String(value);
  }
  if (typeof value !== 'object') return value === undefined ? 'undefined' : `a ${typeof value}`;
  if (!Array.isArray(value) && !isPlain(value)) return 'an instance of a class, such as Date or Map';
  return 'toJSON' in value && typeof value.toJSON === 'function' ? 'an object with toJSON' : undefined;
}

function refuseChanges(this: Record<string, unknown>, name: string): unknown {
  // The value that JSON.stringify passes has already been through toJSON.
  const value = this[name];
  // In a list it would become null.
  if (value === undefined && !Array.isArray(this)) return undefined;
  const flaw = flawOf(value);
  if (flaw === undefined) return value;
  throw invalid(
    `the claims hold ${flaw} at ${JSON.stringify(name)}, which JSON would drop or change; convert it or leave it out`,
  );
}

function claimsJson(claims: unknown): string {
  if (!isPlain(claims)) throw invalid('the claims must be a plain object');
  try {
    return JSON.stringify(claims, refuseChanges);
  } catch (error) {
    if (error instanceof KeyturnError) throw error;
    throw invalid(
      'the claims cannot be written as JSON; they hold themselves, nest too deeply or have a getter that throws',
    );
  }
}

export function requestOf(
  claims: object,
  { keySet = '', ttl, typ = '', ...others }: SignOptions,
): SignRequest {
  checkNoOthers(others);
  if (ttl !== undefined && !Number.isSafeInteger(ttl)) throw invalid('ttl must be a whole number of seconds');
  if (typeof keySet !== 'string' || typeof typ !== 'string') throw invalid('keySet and typ must be strings');
  const lifetime = ttl === undefined ? undefined : { seconds: BigInt(ttl) };
  return create(SignRequestSchema, { claimsJson: claimsJson(claims), keySet, ttl: lifetime, typ });
}
