import { invalid, type KeyturnError } from './errors.js';
import { MAX_NESTING } from './limits.js';
import { quote } from './text.js';

export type Json = null | boolean | number | string | Json[] | JsonObject;
export interface JsonObject {
  [member: string]: Json;
}

/** So many values, and the refusal of a text that has more. */
export interface ValueLimit {
  most: number;
  refusal: KeyturnError;
}

const NUMBER = /-?(\d+)(?:\.(\d+))?(?:[eE]([+-]?\d+))?/y;

export function isJsonObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function numberAt(text: string, index: number): RegExpExecArray | null {
  NUMBER.lastIndex = index;
  return NUMBER.exec(text);
}

/** One spelling for every way to write the same magnitude. */
function magnitude(number: RegExpExecArray | null): string | undefined {
  if (!number) return undefined;
  const [, whole = '', fraction = '', exponent = '0'] = number;
  const digits = whole + fraction;
  let [start, end] = [0, digits.length];
  while (digits[start] === '0') start++;
  while (end > start && digits[end - 1] === '0') end--;
  return start === end ? '0' : `${digits.slice(start, end)}e${Number(exponent) + whole.length - start}`;
}

function survivesDouble(number: RegExpExecArray): boolean {
  const written = String(Number(number[0]));
  return written === number[0] || magnitude(numberAt(written, 0)) === magnitude(number);
}

/** The index of the closing quote, or past the end if there is none. */
export function endOfString(text: string, start: number): number {
  let index = start + 1;
  while (index < text.length && text[index] !== '"') index += text[index] === '\\' ? 2 : 1;
  return index;
}

/** Refuses duplicate members and deep nesting, and returns the text with every inexact number out of range. */
function screen(what: string, text: string, limit: ValueLimit | undefined): string {
  const open: (Set<string> | undefined)[] = [];
  let lastString = '';
  let rewritten = '';
  let copied = 0;
  // Text that is not JSON may have any number of one without the others.
  let [commas, containers, members, numbers] = [0, 0, 0, 0];
  for (let index = 0; index < text.length; index++) {
    const char = text[index] ?? '';
    if (limit && Math.max(commas, containers, members, numbers) > limit.most) throw limit.refusal;
    if (char === '"') {
      const end = endOfString(text, index);
      lastString = text.slice(index + 1, end);
      index = end;
    } else if (char === ':') {
      members++;
      const name = lastString.includes('\\') ? (JSON.parse(`"${lastString}"`) as string) : lastString;
      const names = open[open.length - 1];
      if (names?.has(name)) throw invalid(`${what} has the member ${quote(name)} twice; send it once`);
      names?.add(name);
      lastString = '';
    } else if (char === ',') {
      commas++;
    } else if (char === '{' || char === '[') {
      containers++;
      if (open.push(char === '{' ? new Set() : undefined) > MAX_NESTING) {
        throw invalid(`${what} is nested too many levels deep`);
      }
    } else if (char === '}' || char === ']') {
      open.pop();
    } else if (char >= '0' && char <= '9') {
      numbers++;
      const number = numberAt(text, index);
      if (!number) continue;
      if (!survivesDouble(number)) {
        rewritten += `${text.slice(copied, index)}1e999`;
        copied = index + number[0].length;
      }
      index += number[0].length - 1;
    }
  }
  return copied === 0 ? text : rewritten + text.slice(copied);
}

/**
 * JSON.parse without its silent choices. A number that a double cannot hold becomes infinite, so that the rule for
 * its field refuses it by name, and one such entry does not fail a whole batch.
 */
export function parseJson(what: string, source: string, limit?: ValueLimit): Json {
  const text = source.startsWith('\ufeff') ? source.slice(1) : source;
  try {
    const screened = screen(what, text, limit);
    const value = JSON.parse(text) as Json;
    return screened === text ? value : (JSON.parse(screened) as Json);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    // The parser's own message quotes the input, which may hold a secret.
    const place = /at position \d+/.exec(error.message)?.[0];
    throw invalid(
      `${what} is not valid JSON${place ? ` ${place}` : ''}; check its quotes, commas and brackets`,
    );
  }
}

/** As a spread of both, which V8 makes ten times as slow to add members to. */
export function merged(first: JsonObject, second: JsonObject = {}): JsonObject {
  // Assigning this member would set the prototype.
  if (Object.hasOwn(first, '__proto__') || Object.hasOwn(second, '__proto__')) return { ...first, ...second };
  return Object.assign({}, first, second);
}

export function sameJson(a: Json | undefined, b: Json | undefined): boolean {
  if (Array.isArray(a) && Array.isArray(b)) {
    return a.length === b.length && a.every((item, index) => sameJson(item, b[index]));
  }
  if (isJsonObject(a) && isJsonObject(b)) {
    const names = Object.keys(a);
    return (
      names.length === Object.keys(b).length &&
      names.every((name) => Object.hasOwn(b, name) && sameJson(a[name], b[name]))
    );
  }
  return a === b;
}
