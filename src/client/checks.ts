import { KeyturnError } from './error.js';
import type { CallOptions } from './types.js';

/** The longest wait that a timer can hold. */
const LONGEST_MS = 2 ** 31 - 1;

export function invalid(message: string): KeyturnError {
  return new KeyturnError('invalid_argument', message);
}

/** A misspelt `keySet` or `ttl` would otherwise give a JWT that the caller did not ask for. */
export function checkNoOthers(others: object): void {
  const [name] = Object.keys(others);
  if (name !== undefined) throw invalid(`the option ${JSON.stringify(name)} is unknown`);
}

export function checkTimeout(timeoutMs: number): number {
  if (Number.isFinite(timeoutMs) && timeoutMs > 0 && timeoutMs <= LONGEST_MS) return timeoutMs;
  throw invalid(`timeoutMs must be a number above 0, and at most ${LONGEST_MS}`);
}

export function checkObject<Value>(what: string, value: Value): Value {
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value;
  throw invalid(`${what} must be an object`);
}

export function checkArray(what: string, value: unknown): void {
  if (!Array.isArray(value)) throw invalid(`${what} must be an array`);
}

export function checkCallOptions<Options extends CallOptions>(options: Options): Options {
  const { signal } = checkObject('the options', options);
  // Not by instanceof, since it may come from another realm.
  if (signal !== undefined && typeof (signal as Partial<AbortSignal> | null)?.addEventListener !== 'function')
    throw invalid("signal must be an AbortSignal, such as a controller's .signal");
  return options;
}
