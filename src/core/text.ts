import { invalid } from './errors.js';
import { redact } from './secrets.js';

/** Control characters, line separators, direction overrides and lone surrogates. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;
const QUOTE_LENGTH = 100;
const QUOTED_ENTRIES = 5;

/** Escapes whatever could move a terminal's cursor or forge a line. Valid JSON stays valid. */
export function printable(text: string): string {
  if (!/[^ -~]/.test(text)) return text;
  return text.replace(UNPRINTABLE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** A user's text as it may stand in a message. */
export function quote(text: string): string {
  const shown = redact(text.slice(0, 4 * QUOTE_LENGTH));
  return printable(JSON.stringify(shown.length > QUOTE_LENGTH ? `${shown.slice(0, QUOTE_LENGTH)}…` : shown));
}

/** The first few of a list. */
export function quoteSome(texts: readonly string[]): string {
  return (
    texts.slice(0, QUOTED_ENTRIES).map(quote).join(', ') + (texts.length > QUOTED_ENTRIES ? ' and more' : '')
  );
}

/** Checks free text, which both databases must store and compare unchanged. */
export function checkText(field: string, text: string, maxLength: number): string {
  if (text.length > maxLength) throw invalid(`${field} is longer than ${maxLength} characters`);
  if (text.includes('\0') || !text.isWellFormed()) {
    throw invalid(`${field} holds a NUL or half of a surrogate pair; send plain Unicode text`);
  }
  return text;
}

/** Checks text that names something. */
export function checkName(field: string, name: string, maxLength: number): string {
  if (name.trim() === '') throw invalid(`${field} must not be empty`);
  if (printable(checkText(field, name, maxLength)) !== name) {
    throw invalid(`${field} ${quote(name)} holds a control character; remove it`);
  }
  return name;
}

/** Checks a name that people must tell from others: with a space at its edge, it would pass for the one without. */
export function checkIdentifier(field: string, name: string, maxLength: number): void {
  if (checkName(field, name, maxLength) !== name.trim())
    throw invalid(`${field} ${quote(name)} starts or ends with a space; remove it`);
}

function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== undefined)) return 'utf-16be';
  return 'utf-8';
}

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(what: string, bytes: Uint8Array): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    throw invalid(`${what} is neither UTF-8 nor UTF-16 text`);
  }
}

export function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

export function liveJwts(count: number | undefined): string {
  return `${count?.toLocaleString('en') ?? 'an unknown number of'} live JWT${count === 1 ? '' : 's'}`;
}
