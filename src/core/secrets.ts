// Secrets get pasted into the wrong field. This file is the one place that recognises them, for the log, for messages
// and for all that is stored. Names that only look a little like one must stay legible. Strangers choose the text, so
// no pattern here may match one stretch of it in two ways.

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

export const CREDENTIAL = 'a credential';
const JWT = 'a JWT';
const PRIVATE_KEY = 'a private key';
const HIDDEN = '[hidden]';
const CREDENTIAL_LENGTH = 43;
const UUID = /[\da-f]{8}(-[\da-f]{4}){3}-/i;

const WRITTEN_BREAK = String.raw`\\[rn]|\\u000[ad]|%0[AaDd]|\\(?=[\r\n])|\u0085`;
const SEPARATOR = String.raw`[\s>]|${WRITTEN_BREAK}`;
/** As a terminal, a mail program or an encoder breaks a long line. */
const BREAK = String.raw`(?=[ \t]*(?:[\r\n\u2028\u2029]|${WRITTEN_BREAK}))(?:${SEPARATOR})+`;
/** A shell or a form field turns a line break into a space. Prose has no words so long. */
const GAP = String.raw`${BREAK}|[ \t]+(?=[\w.+/-]{16})`;
const GAPS = new RegExp(GAP, 'g');
const IN_PIECES = new RegExp(String.raw`^kt_((?:(?:${GAP})?[\w-]){${CREDENTIAL_LENGTH}})(?![\w-])`);

function runOf(letters: string): RegExp {
  return new RegExp(`[${letters}]+(?:(?:${GAP})[${letters}]+)*`, 'y');
}

const BASE64 = runOf(String.raw`A-Za-z\d+/=`);
const BASE64URL = runOf(String.raw`\w.-`);

function unbroken(text: string, at: number): string {
  return text.slice(at, at + 200).replace(GAPS, '');
}

/** Of base64 in either alphabet. */
function decodedStart(text: string, at: number, length: number): string {
  const [start = ''] = /^(?:[\w+/-]{4})*/.exec(unbroken(text, at).slice(0, length)) ?? [];
  return atob(start.replaceAll('-', '+').replaceAll('_', '/'));
}

/** Two signs of three will do, since it may be glued to other text or lack its last letter. */
function isCredential(text: string, at: number): boolean {
  const startsWord = !/[a-z\d]/i.test(text[at - 1] ?? '');
  const start = text.slice(at, at + 200);
  // Longer than a thumbprint, which may start the same way by chance. In pieces, one must end at its very length.
  const body = (/^kt_([\w-]{41,44})/.exec(start) ?? IN_PIECES.exec(start))?.[1]?.replace(GAPS, '');
  if (body === undefined || UUID.test(body)) return false;
  const mixesCase = /[a-z]/.test(body) && /[A-Z]/.test(body);
  return Number(startsWord) + Number(mixesCase) + Number(body.length === CREDENTIAL_LENGTH) >= 2;
}

export const PRIVATE_MEMBERS = ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth', 'k', 'priv'];

/** PKCS#8, PKCS#1 and SEC1 all start with a sequence whose first member is the version, 0 or 1. */
export function isBarePrivateKey(text: string): boolean {
  const start = /^\s*(M[A-Za-z\d+/]{11})[A-Za-z\d+/=\s]{48}/.exec(text)?.[1];
  if (!start) return false;
  const [, length = 0, ...rest] = Array.from(atob(start), (byte) => byte.charCodeAt(0));
  const [tag, size, version = 2] = rest.slice(length < 0x80 ? 0 : length - 0x80);
  return tag === 2 && size === 1 && version < 2;
}

const JWK_MEMBER = String.raw`["'](?:${PRIVATE_MEMBERS.join('|')})\\{0,3}["']`;

const SHAPES: Shape[] = [
  { kind: CREDENTIAL, start: /kt_/g, fits: isCredential, whole: BASE64URL },
  {
    kind: CREDENTIAL,
    start: /(?<=[Bb]asic )[A-Za-z\d+/]{60}/g,
    fits: (text, at) => decodedStart(text, at, 200).includes(':kt_'),
    whole: BASE64,
  },
  {
    kind: JWT,
    start: /eyJ/g,
    // A JWT's header decodes to JSON, and a word such as "surveyJune…" to noise.
    fits: (text, at) => /^\{"[\t\n\r\x20-\x7e]{10}$/.test(decodedStart(text, at, 16)),
    whole: BASE64URL,
  },
  {
    kind: PRIVATE_KEY,
    start: /-----BEGIN[A-Z\d %+]{1,40}PRIVATE(?:[ +]|%20)KEY/g,
    // Messages name the first line alone.
    fits: (text, at) => /[A-Za-z\d+/%]{32}/.test(text.slice(at + 30, at + 300)),
    whole: /[^]*?(?:-----END[A-Z\d %+]*-*|$)/y,
  },
  {
    kind: PRIVATE_KEY,
    start: /(?<![A-Za-z\d+/])M[C-I][A-Za-z\d+/]{30}/g,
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
    start: new RegExp(String.raw`(?<=${JWK_MEMBER}\s{0,9}:\s{0,9}\\?["'])[\w-]{40}`, 'g'),
    whole: BASE64URL,
  },
  // A PIN may hold a space or a semicolon.
  { kind: 'a PIN', start: /(?<=(?:pin-value|PIN-VALUE)(?:=|%3[Dd]))[^&\r\n]/g, whole: /[^&\r\n]+/y },
  { kind: 'a password', start: /(?<=[?& ]password=)[^&\s*]/g, whole: /[^&\s]+/y },
  // Digits and then a path are a port, and stars are a password that is already hidden.
  {
    kind: 'a password',
    start: /(?<=:\/\/[^\s:/@[]{0,128}:)(?!\d+[/?#]|\*+@)\S{1,256}@/g,
    whole: /\S{1,256}(?=@)/y,
  },
];

/** Every shape has one of these, also once it is written as JSON. Most texts have none, and are spared the search. */
const HINT = new RegExp(
  String.raw`kt_|[Bb]asic |eyJ|PRIVATE|M[C-I][A-Za-z\d+/]{30}|b3Blbn|LS0tLS|${JWK_MEMBER}` +
    String.raw`|pin-|PIN-|password=|://[^\s:/@]{0,128}:`,
);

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
      if (found === undefined || (kind === JWT && !found.includes('.'))) continue;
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

/** For a value that JSON can hold. Names are redacted too. */
export function redactJson<Value>(value: Value): Value;
export function redactJson(value: unknown): unknown {
  if (typeof value === 'string') return redact(value);
  if (Array.isArray(value)) return value.map(redactJson<unknown>);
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
