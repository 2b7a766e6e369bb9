import { invalid } from '../errors.js';
import { endOfString } from '../json.js';
import { quote } from '../text.js';

// Sign writes its own JSON, while claims that are signed as they are can be spelled to mislead a simple reader.
// HAProxy takes an exp of 17000000000e-1 for 17000000000, and does not see a claim whose name has an escaped letter.

const ESCAPE = /\\(?:u(....)|.)/g;
const NUMBER = /[\d.]+(?:e([+-]?\d+))?/iy;

function checkName(spelled: string): void {
  for (const [, hex] of spelled.matchAll(ESCAPE)) {
    if (hex && /\w/.test(String.fromCharCode(parseInt(hex, 16))))
      throw invalid(
        `the name ${quote(JSON.parse(spelled) as string)} has a needless escape; write it plainly`,
      );
  }
}

/** Some encoders write 1.7e9, which can only be read as too small. That harms nothing but a fixed claim. */
function checkExponent(value: number, exponent: number, hasFixed: boolean): void {
  const misleads = hasFixed ? !String(value).includes('e') : exponent < 0 && value >= 1;
  if (misleads)
    throw invalid(`the number ${value} has an exponent, which some verifiers misread; write it plainly`);
}

/** `text` is valid JSON. `hasFixed` says whether the caller's policy fixes any claim. */
export function checkSpelling(text: string, hasFixed: boolean): void {
  let lastString = '';
  for (let index = 0; index < text.length; index++) {
    const char = text[index] ?? '';
    if (char === '"') {
      lastString = text.slice(index, endOfString(text, index) + 1);
      index += lastString.length - 1;
    } else if (char === ':') {
      if (lastString.includes('\\')) checkName(lastString);
    } else if (char >= '0' && char <= '9') {
      NUMBER.lastIndex = index;
      const [number, exponent] = NUMBER.exec(text) as RegExpExecArray;
      if (exponent) checkExponent(Number(number), Number(exponent), hasFixed);
      index += number.length - 1;
    }
  }
}
