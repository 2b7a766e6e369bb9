import type { Json } from './json.js';
import { PRIVATE_MEMBERS, isBarePrivateKey } from './keys/public-text.js';

// Secrets get pasted into the wrong field. This file is the one place that recognises them, for the log, for messages
// and for all that is stored. Names that only look a little like one must stay legible.

export interface Secret {
  /** As a message names it. */
  kind: string;
  start: number;
  end: number;
}

interface Shape {
  kind: string;
  /** Where one may begin. */
  start: RegExp;
  /** Whether one does, judged by a few characters. */
  fits?(text: string, at: number): boolean;
  /** All of it. */
  whole: RegExp;
}

const HIDDEN = '[hidden]';
const PRIVATE_KEY = 'a private key';
/** As a terminal, a mail program or an encoder breaks a long line. */
const BREAK = String.raw`[ \t]*(?:[\r\n\u0085\u2028\u2029]|\\[rn]|\\u000[ad]|%0[AaDd])[\s>]*`;
/** A shell or a form field turns a line break into a space. Prose has no words so long. */
const BREAK_OR_SPACE = String.raw`${BREAK}|[ \t]+(?=[\w.+/-]{16})`;
const LINE_BREAKS = new RegExp(BREAK, 'g');
const BREAKS = new RegExp(BREAK_OR_SPACE, 'g');
/** Longer than a thumbprint, which may start the same way by chance. */
const CREDENTIAL = /^kt_([\w-]{41,44})/;
const CREDENTIAL_LENGTH = 43;
const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-/i;

function runOf(letters: string, gap: string): RegExp {
  return new RegExp(`[${letters}]+(?:(?:${gap})+[${letters}]+)*`, 'y');
}

function unbroken(text: string, at: number): string {
  return text.slice(at, at + 200).replace(BREAKS, '');
}

/** Of base64 in either alphabet. */
function decodedStart(text: string, at: number, length: number): string {
  const [start = ''] = /^(?:[\w+/-]{4})*/.exec(unbroken(text, at).slice(0, length)) ?? [];
  return atob(start.replaceAll('-', '+').replaceAll('_', '/'));
}

/** Two signs of three will do, since it may be glued to other text or lack its last letter. */
function isCredential(text: string, at: number): boolean {
  const startsWord = !/[a-z\d]/i.test(text[at - 1] ?? '');
  const joined = text.slice(at, at + 200).replace(LINE_BREAKS, '');
  return [text.slice(at, at + 50), joined].some((candidate) => {
    const body = CREDENTIAL.exec(candidate)?.[1];
    if (body === undefined || UUID.test(body)) return false;
    const mixesCase = /[a-z]/.test(body) && /[A-Z]/.test(body);
    return Number(startsWord) + Number(mixesCase) + Number(body.length === CREDENTIAL_LENGTH) >= 2;
  });
}

const BASE64 = runOf(String.raw`A-Za-z\d+/=`, BREAK_OR_SPACE);

const SHAPES: Shape[] = [
  { kind: 'a credential', start: /kt_/g, fits: isCredential, whole: runOf(String.raw`\w.-`, BREAK) },
  {
    kind: 'a JWT',
    start: /eyJ/g,
    // A JWT's header decodes to JSON, and a word such as "surveyJune…" to noise.
    fits: (text, at) => /^\{"[\t\n\r\x20-\x7e]{10}$/.test(decodedStart(text, at, 16)),
    whole: runOf(String.raw`\w.-`, BREAK_OR_SPACE),
  },
  {
    kind: PRIVATE_KEY,
    start: /-----BEGIN [A-Z\d ]{0,30}PRIVATE KEY/g,
    // Messages name the first line alone.
    fits: (text, at) => /[A-Za-z\d+/]{32}/.test(text.slice(at, at + 300)),
    whole: /[^]*?(?:-----END [A-Z\d ]*-*|$)/y,
  },
  {
    kind: PRIVATE_KEY,
    start: /(?<![A-Za-z\d+/])M[A-Za-z\d+/]{31}/g,
    fits: (text, at) => isBarePrivateKey(unbroken(text, at)),
    whole: BASE64,
  },
  // OpenSSH's form without its first line, and a whole PEM in base64.
  { kind: PRIVATE_KEY, start: /b3BlbnNzaC1rZXktdjE/g, whole: BASE64 },
  {
    kind: PRIVATE_KEY,
    start: /LS0tLS1CRUdJTi/g,
    fits: (text, at) => decodedStart(text, at, 64).includes('PRIVATE KEY'),
    whole: BASE64,
  },
  {
    kind: PRIVATE_KEY,
    start: new RegExp(
      String.raw`(?<=["'](?:${PRIVATE_MEMBERS.join('|')})\\?["']\s{0,9}:\s{0,9}\\?["'])[\w-]{40}`,
      'g',
    ),
    whole: runOf(String.raw`\w-`, BREAK),
  },
  // A PIN may hold a space or a semicolon.
  { kind: 'a PIN', start: /(?<=pin-value(?:=|%3D))[^&\r\n]/gi, whole: /[^&\r\n]+/y },
  // Digits and then a path are a port, and stars are a password that is already hidden.
  {
    kind: 'a password',
    start: /(?<=:\/\/[^\s:/@]{0,128}:)(?!\d+[/?#]|\*+@)\S{1,256}@/g,
    whole: /\S{1,256}(?=@)/y,
  },
];

/** Every shape has one of these, also once it is written as JSON. Most texts have none, and are spared the search. */
const HINT =
  /kt_|eyJ|PRIVATE KEY|M[A-Za-z\d+/]{31}|b3Blbn|LS0tLS|[Pp][Ii][Nn]-|:\/\/[^\s:/@]{0,128}:|["'](?:[dpqk]|d[pq]|qi|priv)\\*["']/;

export function mayHoldSecret(text: string): boolean {
  return HINT.test(text);
}

/** In the order in which they begin. They may overlap. */
export function secretsIn(text: string): Secret[] {
  const secrets: Secret[] = [];
  for (const shape of mayHoldSecret(text) ? SHAPES : []) {
    const { kind, start, whole } = shape;
    start.lastIndex = 0;
    for (let match; (match = start.exec(text));) {
      const at = (whole.lastIndex = match.index);
      const found = shape.fits?.(text, at) === false ? undefined : whole.exec(text)?.[0];
      start.lastIndex = at + (found?.length ?? 1);
      // JSON in base64 that has no second part is no JWT.
      if (found === undefined || (kind === 'a JWT' && !found.includes('.'))) continue;
      if (!text.startsWith(HIDDEN, at)) secrets.push({ kind, start: at, end: at + found.length });
    }
  }
  return secrets.sort((a, b) => a.start - b.start);
}

export function redact(text: string): string {
  let [shown, next] = ['', 0];
  for (const { start, end } of secretsIn(text)) {
    if (start >= next) shown += text.slice(next, start) + HIDDEN;
    next = Math.max(next, end);
  }
  return shown + text.slice(next);
}

/** At most so many characters of the text. It is redacted first: most of a secret would no longer look like one. */
export function excerpt(text: string, length: number): string {
  return text.length > length ? `${redact(text.slice(0, 4 * length)).slice(0, length)}…` : text;
}

function isPrivateMember(owner: object, name: string): boolean {
  return 'kty' in owner && PRIVATE_MEMBERS.includes(name);
}

/** Names too. */
export function redactJson<Value extends Json>(value: Value): Value;
export function redactJson(value: Json): Json {
  if (typeof value === 'string') return redact(value);
  if (Array.isArray(value)) return value.map(redactJson);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(
    Object.entries(value).map(([name, member]) => [
      redact(name),
      isPrivateMember(value, name) ? HIDDEN : redactJson(member),
    ]),
  );
}

/** The kind of some secret in any text or name of the value. */
export function secretKindIn(value: unknown): string | undefined {
  if (typeof value === 'string') return secretsIn(value)[0]?.kind;
  if (typeof value !== 'object' || value === null) return undefined;
  for (const [name, member] of Object.entries(value)) {
    const kind = isPrivateMember(value, name) ? PRIVATE_KEY : (secretKindIn(name) ?? secretKindIn(member));
    if (kind) return kind;
  }
  return undefined;
}
