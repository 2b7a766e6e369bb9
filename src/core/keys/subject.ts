import { invalid } from '../errors.js';
import { checkName, quote } from '../text.js';

/** One attribute of a distinguished name, with the ASN.1 string type that it needs. */
export interface SubjectPart {
  oid: string;
  type: 'utf8String' | 'printableString' | 'ia5String';
  value: string;
}

interface Attribute {
  oid: string;
  type?: SubjectPart['type'];
  rule?: [pattern: RegExp, inWords: string];
}

// The limits are those of RFC 5280, appendix A.
const SHORT: Attribute['rule'] = [/^.{1,64}$/u, 'at most 64 characters'];
const ASCII: Attribute['rule'] = [/^[ -~]+$/, 'ASCII'];

const ATTRIBUTES: Record<string, Attribute> = {
  CN: { oid: '2.5.4.3', rule: SHORT },
  O: { oid: '2.5.4.10', rule: SHORT },
  OU: { oid: '2.5.4.11', rule: SHORT },
  C: { oid: '2.5.4.6', type: 'printableString', rule: [/^[A-Z]{2}$/, 'two capital letters'] },
  ST: { oid: '2.5.4.8' },
  L: { oid: '2.5.4.7' },
  street: { oid: '2.5.4.9' },
  DC: { oid: '0.9.2342.19200300.100.1.25', type: 'ia5String', rule: ASCII },
  UID: { oid: '0.9.2342.19200300.100.1.1' },
  emailAddress: { oid: '1.2.840.113549.1.9.1', type: 'ia5String', rule: ASCII },
  serialNumber: {
    oid: '2.5.4.5',
    type: 'printableString',
    rule: [/^[A-Za-z\d '()+,./:=?-]{1,64}$/, 'at most 64 letters, digits and plain punctuation'],
  },
  organizationIdentifier: { oid: '2.5.4.97' },
};

/** NAME=VALUE up to a separator. A value is quoted, or has a backslash before punctuation that is meant as text. */
function partPattern(separator: string): RegExp {
  const escaped = String.raw`\\[^\p{L}\d]`;
  const bare = String.raw`(?:${escaped}|(?!\+ *\w+ *=)[^\\"${separator}])*`;
  return new RegExp(
    String.raw` *(\w+) *=(?: *"((?:${escaped}|[^\\"])*)" *|(${bare}))(?:${separator}|$)`,
    'guy',
  );
}

/** Reads `CN=a, O=b`, or openssl's `/CN=a/O=b`. The attributes keep their order. */
export function parseSubject(text: string, field: string): SubjectPart[] {
  const slashed = checkName(field, text, 1024).startsWith('/');
  const rest = slashed ? text.slice(1) : text;
  const parts = [...rest.matchAll(partPattern(slashed ? '/' : ','))];
  if (parts.length === 0 || parts.map(([whole]) => whole).join('') !== rest) {
    throw invalid(
      `${field} ${quote(text)} is not a distinguished name; write it like CN=auth.example.com, O=Example\\, Inc.`,
    );
  }
  return parts.map(([, given = '', quoted, bare = '']) => {
    const names = Object.keys(ATTRIBUTES);
    const name = names.find((known) => known.toLowerCase() === given.toLowerCase());
    if (!name) throw invalid(`${field} has the attribute ${quote(given)}; use ${names.join(', ')}`);
    const { oid, type = 'utf8String', rule } = ATTRIBUTES[name] as Attribute;
    const value = (quoted ?? bare).replace(/\\(.)/gu, '$1').trim();
    if (value === '') throw invalid(`${name} in ${field} is empty`);
    if (rule && !rule[0].test(value)) throw invalid(`${name} in ${field} must be ${rule[1]}`);
    return { oid, type, value };
  });
}
