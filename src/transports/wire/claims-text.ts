import { endOfString, isJsonObject, type Json } from '../../core/json.js';

// Parsed, claims can take twenty times the memory of their text, and a batch of them seconds. So they are lifted out of
// a JSON request as text, and each is parsed when its turn to be signed comes.

const OBJECT_FOLLOWS = /[ \t\n\r]*:[ \t\n\r]*(?=\{)/y;

function isNamedClaims(text: string, start: number, end: number): boolean {
  if (end - start === 7) return text.startsWith('claims', start + 1);
  // JSON may spell a letter as an escape, such as \u0063.
  const name = end - start <= 37 ? text.slice(start + 1, end) : '';
  const unescape = (_: string, hex: string): string => String.fromCharCode(parseInt(hex, 16));
  return name.includes('\\') && name.replace(/\\u([\da-fA-F]{4})/g, unescape) === 'claims';
}

/** Takes out each object that is a member named `claims` at that depth, and leaves `{"at":INDEX}` in its place. */
export function liftClaims(text: string, depth: number): { rest: string; lifted: string[] } {
  const lifted: string[] = [];
  let [rest, copied, level, start] = ['', 0, 0, -1];
  for (let index = 0; index < text.length; index++) {
    const char = text[index];
    if (char === '"') {
      const end = endOfString(text, index);
      if (level === depth && isNamedClaims(text, index, end)) {
        OBJECT_FOLLOWS.lastIndex = end + 1;
        if (OBJECT_FOLLOWS.test(text)) start = OBJECT_FOLLOWS.lastIndex;
      }
      index = end;
    } else if (char === '{' || char === '[') level++;
    else if ((char === '}' || char === ']') && --level === depth && start >= 0) {
      rest += `${text.slice(copied, start)}{"at":${lifted.push(text.slice(start, index + 1)) - 1}}`;
      [copied, start] = [index + 1, -1];
    }
  }
  return { rest: rest + text.slice(copied), lifted };
}

/** Gives a request its claims back, as `claims_json`. One that has that as well keeps both, to be refused for it. */
export function restoreClaims(request: Json, lifted: string[]): void {
  if (!isJsonObject(request) || !isJsonObject(request.claims)) return;
  const name = 'claimsJson' in request ? 'claimsJson' : 'claims_json';
  if ((request[name] ?? '') !== '') return;
  request[name] = lifted[request.claims.at as number] as string;
  request.claims = null;
}
