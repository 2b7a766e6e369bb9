import { invalid } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { ObjectName, TokenInfo } from './protocol.js';
import { TOKEN_ATTRIBUTES, decodeValue, readUri, sameText } from './uri.js';

// A key's name, as PKCS#11 tools print it.

const MAX_ID_BYTES = 512;
const KEY_ATTRIBUTES = ['id', 'object', 'type', 'object-type'] as const;
const EXAMPLE = 'pkcs11:id=%0a%2f;object=signer';

/** Takes `0a2f`, `0x0a2f`, `0A:2F`, `%0A%2F` and `2607 (0x0a:2f)`, and returns the first. */
export function parseObjectId(text: string, field: string): string {
  const printed = /^\d+ \((0x.*)\)$/.exec(text.trim())?.[1] ?? text.trim();
  const bytes = printed.replace(/^0x(?=.)/i, '');
  if (bytes.length > 3 * MAX_ID_BYTES || !/^(?:[%: ]?[0-9a-f]{2})*$/i.test(bytes) || (text && !bytes))
    throw invalid(
      `${field} ${quote(text)} is not bytes in hex; write two digits a byte, as in 0a2f or 0a:2f`,
    );
  return bytes.replace(/[%: ]/g, '').toLowerCase();
}

function refuse(problem: string): Error {
  return invalid(`uri ${problem}; write it like ${EXAMPLE}`);
}

/** What `id=` may mean. Some releases of pkcs11-tool put a % before the first byte alone. */
function idsIn(value: string): string[] {
  if (/%(?![0-9a-f]{2})/i.test(value)) throw refuse('has broken percent-encoding in id');
  const meant = value.replace(
    /%(..)|[^%]+/g,
    (text, byte?: string) => byte ?? Buffer.from(text).toString('hex'),
  );
  const misprinted = /^%((?:[0-9a-f]{2}){2,})$/i.exec(value)?.[1];
  return [meant, misprinted ?? []].flat().map((id) => id.toLowerCase());
}

/** The names that an RFC 7512 URI may stand for, the likeliest first. Its query is of no use here, and is not read. */
export function parseKeyUri(uri: string, token: TokenInfo | undefined): ObjectName[] {
  const { path } = readUri(uri, [...TOKEN_ATTRIBUTES, ...KEY_ATTRIBUTES], refuse);
  const text = (name: keyof typeof path): string | undefined =>
    path[name] && decodeValue(name, path[name], refuse);

  const { label, serial, manufacturer, model } = token ?? {};
  for (const [name, actual] of Object.entries({ token: label, serial, manufacturer, model })) {
    const named = text(name as keyof typeof path);
    if (named !== undefined && actual !== undefined && !sameText(named, actual))
      throw invalid(`uri names a key in another token: Keyturn's has ${name}=${quote(actual)}`);
  }
  const type = text('type') ?? text('object-type') ?? 'private';
  if (!['private', 'public', 'cert'].includes(type))
    throw refuse('has a type other than private, public or cert');
  if (!path.id && !path.object)
    throw refuse("has neither id nor object; if the key has no name, give it one with the token's tool");
  // The other objects of a pair often have labels of their own.
  const objectLabel = path.id && type !== 'private' ? '' : (text('object') ?? '');
  return idsIn(path.id ?? '').map((objectId) => ({ objectId, objectLabel }));
}
