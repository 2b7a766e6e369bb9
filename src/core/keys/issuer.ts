import { invalid } from '../errors.js';
import { checkName, quote } from '../text.js';

export function checkIssuer(issuer: string): void {
  checkName('issuer', issuer, 1024);
  // The URL parser mends spaces, backslashes and missing slashes; a verifier compares the text.
  const isUri = URL.canParse(issuer) && !/[ \\]|^https?:(?!\/\/[^/])/i.test(issuer);
  // RFC 7519 allows any string, but one with a colon must be a URI.
  if (issuer !== issuer.trim() || (issuer.includes(':') && !isUri)) {
    throw invalid(`issuer ${quote(issuer)} is not a valid URI; write it like https://auth.example.com`);
  }
  if (/^https?:/i.test(issuer) && /[?#]|^[^/]*\/\/[^/]*@/.test(issuer)) {
    throw invalid('issuer must have no query, fragment or user name');
  }
}
