import { invalid } from '../errors.js';
import { endOfString, type Json, type JsonObject } from '../json.js';
import { quote } from '../text.js';

// Equal JSON can be spelled in ways that mislead a simple reader. HAProxy takes an exp of 17000000000e-1 for
// 17000000000, does not see a name or a value with certain escapes, and stops reading at the 21st level.

/**
 * How much hangs on a top-level member. A `checked` one may have the escapes that common encoders write, since hiding
 * it grants nothing. A `fixed` one must be seen, so it may have only those that JSON demands.
 */
export type Stake = 'fixed' | 'checked' | undefined;

const READABLE_DEPTH = 20;
const ESCAPE = /\\(?:u(....)|.)/g;
const NEVER_ESCAPED = /[\w .:-]/;
/** HAProxy makes one byte of each, so that it reads several characters as the UTF-8 of another. */
const ESCAPED_BYTES = /\\u00(?:[cd].|e.\\u00[89ab].|f.(?:\\u00[89ab].){2})\\u00[89ab]/i;
const COLON = /\s*:/y;
const NUMBER = /[\d.]+(?:e([+-]?\d+))?/iy;

function hasOddEscape(spelled: string): boolean {
  const isOdd = ([, hex]: RegExpMatchArray): boolean =>
    hex !== undefined && NEVER_ESCAPED.test(String.fromCharCode(parseInt(hex, 16)));
  return [...spelled.matchAll(ESCAPE)].some(isOdd);
}

function checkEscapes(spelled: string, isName: boolean, member: string, stake: Stake): void {
  const text = JSON.parse(spelled) as string;
  const misleads =
    stake === 'fixed'
      ? JSON.stringify(text) !== spelled
      : ((isName || stake) && hasOddEscape(spelled)) || (stake && ESCAPED_BYTES.test(spelled));
  if (!misleads) return;
  const what = isName ? `the name ${quote(text)}` : `the value of ${quote(member)}`;
  throw invalid(`${what} has a needless escape, which some verifiers misread; write it plainly`);
}

/** Some encoders write 1.7e9, which can only be read as too small. That harms nothing but a fixed claim. */
function checkExponent(value: number, exponent: number, stake: Stake): void {
  const misleads = stake === 'fixed' ? !String(value).includes('e') : exponent < 0 && value >= 1;
  if (misleads)
    throw invalid(`the number ${value} has an exponent, which some verifiers misread; write it plainly`);
}

/** For a header or claims that are signed as they are. `text` is a valid JSON object. */
export function checkSpelling(text: string, stakeOf: (member: string) => Stake): void {
  let [depth, member] = [0, ''];
  let tooDeep: string | undefined;
  for (let index = 0; index < text.length; index++) {
    const char = text[index] ?? '';
    if (char === '"') {
      const spelled = text.slice(index, endOfString(text, index) + 1);
      const hasEscape = spelled.includes('\\');
      index += spelled.length - 1;
      COLON.lastIndex = index + 1;
      const isName = COLON.test(text);
      if (isName && depth === 1) {
        member = hasEscape ? (JSON.parse(spelled) as string) : spelled.slice(1, -1);
        if (tooDeep !== undefined && stakeOf(member)) {
          throw invalid(
            `${quote(tooDeep)} goes more than ${READABLE_DEPTH} levels deep, which hides ${quote(member)} from some verifiers; put it last`,
          );
        }
      }
      if (hasEscape) checkEscapes(spelled, isName, member, stakeOf(member));
    } else if (char === '{' || char === '[') {
      if (++depth > READABLE_DEPTH) tooDeep ??= member;
    } else if (char === '}' || char === ']') {
      depth--;
    } else if (char >= '0' && char <= '9') {
      NUMBER.lastIndex = index;
      const [number, exponent] = NUMBER.exec(text) as RegExpExecArray;
      if (exponent) checkExponent(Number(number), Number(exponent), stakeOf(member));
      index += number.length - 1;
    }
  }
}

function isTooDeep(value: Json | undefined, depth = 2): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return depth > READABLE_DEPTH || Object.values(value).some((part) => isTooDeep(part, depth + 1));
}

/** JSON in which no deep claim hides another: those come last, and of them the ones with most at stake first. */
export function spell(claims: JsonObject, stakeOf: (member: string) => Stake): string {
  const names = Object.keys(claims);
  const deep = new Set(names.filter((name) => isTooDeep(claims[name])));
  if (deep.size === 0) return JSON.stringify(claims);
  const rank = (name: string): number =>
    deep.has(name) ? ['fixed', 'checked', undefined].indexOf(stakeOf(name)) : -1;
  // By hand, as an object would put names such as "0" first.
  const members = names
    .sort((a, b) => rank(a) - rank(b))
    .map((name) => `${JSON.stringify(name)}:${JSON.stringify(claims[name])}`);
  return `{${members.join(',')}}`;
}
