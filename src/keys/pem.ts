import { X509Certificate, hash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { rfc3339 } from '../core/clock.js';
import { failedPrecondition, invalid } from '../core/errors.js';
import type { Certificate } from '../core/keys/certificate.js';
import { keyTypeOf, type PublicKey } from '../core/keys/jwk.js';
import { pemOf } from '../core/keys/pem-text.js';
import { checkPublic } from '../core/keys/public-text.js';
import { quote } from '../core/text.js';
import { keyObjectOf, publicKeyOf } from '../hsm/key-objects.js';

// The PEM that callers send. No message repeats it, as it may hold a private key.

const MAX_PEM_LENGTH = 64 * 1024;
const MAX_CHAIN = 8;
/** A CA's clock may be ahead of ours. */
const SKEW_MS = 5 * 60_000;

export interface PemBlock {
  label: string;
  /** The block alone, as OpenSSL writes it. */
  pem: string;
  der: Buffer;
}

/** Passes over text around the blocks, and mends line ends and indentation. */
export function pemBlocks(text: string): PemBlock[] {
  return text
    .split('-----BEGIN ')
    .slice(1)
    .flatMap((piece) => {
      const [, label, body = ''] = /^([A-Z\d ]+)-----([^]*?)-----END \1-----/.exec(piece) ?? [];
      if (label === undefined) return [{ label: 'BROKEN', pem: '', der: Buffer.of() }];
      const lines = body.split(/[\r\n]/).map((line) => line.trim());
      const headers = lines.filter((line) => line.includes(':'));
      const base64 = lines
        .filter((line) => !line.includes(':'))
        .join('')
        .replace(/\s/g, '');
      return [{ label, pem: pemOf(label, base64, headers), der: Buffer.from(base64, 'base64') }];
    });
}

export function publicBlocks(field: string, text: string): PemBlock[] {
  if (text.length > MAX_PEM_LENGTH) throw invalid(`${field} is longer than 64 KiB`);
  return pemBlocks(checkPublic(field, text));
}

export function certificateOf(leaf: X509Certificate, ...issuers: X509Certificate[]): Certificate {
  const chain = [leaf, ...issuers];
  return {
    members: {
      x5c: chain.map(({ raw }) => raw.toString('base64')),
      x5t: hash('sha1', leaf.raw, 'base64url'),
      'x5t#S256': hash('sha256', leaf.raw, 'base64url'),
    },
    notAfter: Math.min(...chain.map(({ validTo }) => Date.parse(validTo))),
  };
}

function parseChain(field: string, text: string): X509Certificate[] {
  const blocks = publicBlocks(field, text);
  if (blocks.length > MAX_CHAIN) throw invalid(`${field} holds more than ${MAX_CHAIN} certificates`);
  return blocks.map(({ label, pem }, index) => {
    if (label !== 'CERTIFICATE' && label !== 'BROKEN')
      throw invalid(`${field} holds a ${quote(label)} block, where only certificates belong`);
    try {
      const certificate = new X509Certificate(pem);
      if (Date.parse(certificate.validFrom) <= Date.parse(certificate.validTo)) return certificate;
    } catch {
      // Said below.
    }
    throw invalid(`certificate ${index + 1} in ${field} is damaged or cut short`);
  });
}

function checkReadable(publicKey: PublicKey): void {
  try {
    keyObjectOf(publicKey);
  } catch {
    throw failedPrecondition(
      `checking a certificate for an ${keyTypeOf(publicKey)} key takes Node 24.6 or later`,
    );
  }
}

function isIssuedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  return certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey);
}

/** Checks that the leaf holds the key, that each certificate is signed by the next and, given `now`, that all are valid. */
export function readChain(field: string, text: string, publicKey: PublicKey, now?: number): Certificate {
  checkReadable(publicKey);
  const chain = parseChain(field, text);
  const [leaf, ...issuers] = chain;
  if (!leaf) throw invalid(`${field} is not PEM; it should have a line -----BEGIN CERTIFICATE-----`);
  const named = (certificate: X509Certificate): string => {
    const subject = (certificate.subject as string | undefined) ?? '';
    return `certificate ${chain.indexOf(certificate) + 1} (${quote(subject.replaceAll('\n', ', '))})`;
  };
  const outOfOrder = (cause: string): Error =>
    invalid(`the chain is out of order: ${cause}; put the leaf first, and after each certificate its issuer`);

  const holder = chain.find((certificate) => isDeepStrictEqual(publicKeyOf(certificate), publicKey));
  if (!holder) throw invalid(`${named(leaf)} is for another key`);
  if (holder !== leaf) throw outOfOrder(`the key is in ${named(holder)}`);
  issuers.reduce((certificate, next) => {
    if (isIssuedBy(certificate, next)) return next;
    const issuer = issuers.find((other) => isIssuedBy(certificate, other));
    if (issuer) throw outOfOrder(`${named(certificate)} was issued by ${named(issuer)}`);
    throw invalid(`the chain is broken: ${named(certificate)} was not issued by ${named(next)}`);
  }, leaf);
  for (const certificate of chain) {
    const [from, to] = [Date.parse(certificate.validFrom), Date.parse(certificate.validTo)];
    if (to < (now ?? to)) throw invalid(`${named(certificate)} expired at ${rfc3339(to)}`);
    if (from > (now ?? from) + SKEW_MS)
      throw invalid(`${named(certificate)} is not valid before ${rfc3339(from)}`);
  }
  return certificateOf(leaf, ...issuers);
}
