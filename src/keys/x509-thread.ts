// Encodes certificates and requests. The thread that starts this one has them signed.
import 'reflect-metadata';
import type { webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import { webCryptoFor, type AlgorithmName } from '../core/keys/algorithms.js';
import type { SubjectPart } from '../core/keys/subject.js';

/** All that varies, so that one order always gives the same bytes to sign. */
export interface Order {
  kind: 'certificate' | 'request';
  algorithm: AlgorithmName;
  spki: Uint8Array;
  subject: SubjectPart[];
  /** For a certificate, as is `notBefore`. In hex. */
  serialNumber: string;
  notBefore: Date;
}

/** RFC 5280's "no well-defined expiration". No date bounds a key: it stays active until another takes over. */
const NEVER = new Date('9999-12-31T23:59:59Z');

function nameOf(subject: SubjectPart[]): x509.Name {
  return new x509.Name(subject.map(({ oid, type, value }) => ({ [oid]: [{ [type]: value }] })));
}

/** So that nobody takes the key for a CA's. */
function signingOnly(): x509.Extension[] {
  return [
    new x509.BasicConstraintsExtension(false, undefined, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
  ];
}

/** The library takes a pair of keys and a provider that signs with them. These stand in for the token. */
function generate(order: Order, sign: (der: ArrayBuffer) => Uint8Array): Promise<x509.PemData<unknown>> {
  const { serialNumber, notBefore } = order;
  const algorithm = webCryptoFor(order.algorithm);
  const keys = { publicKey: { algorithm }, privateKey: { algorithm } } as unknown as webcrypto.CryptoKeyPair;
  const subtle = {
    exportKey: () => order.spki,
    sign: (_algorithm: unknown, _key: unknown, der: ArrayBuffer) => sign(der),
  };
  const provider = { subtle } as unknown as webcrypto.Crypto;
  const common = { name: nameOf(order.subject), keys, extensions: signingOnly() };
  if (order.kind === 'request')
    return x509.Pkcs10CertificateRequestGenerator.create(
      { ...common, signingAlgorithm: algorithm },
      provider,
    );
  const parameters = { ...common, serialNumber, notBefore, notAfter: NEVER };
  return x509.X509CertificateGenerator.createSelfSigned(parameters, provider);
}

/** Returns the PEM with this signature in it, and the bytes that the signature must be of. */
export async function encode(order: Order, signature: Uint8Array): Promise<{ pem: string; signed: string }> {
  let signed = '';
  const made = await generate(order, (der) => {
    signed = Buffer.from(der).toString('latin1');
    return signature;
  });
  return { pem: `${made.toString('pem')}\n`, signed };
}
