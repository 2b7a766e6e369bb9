// Encodes certificates and requests. The thread that starts this one has them signed.
import 'reflect-metadata';
import { webcrypto } from 'node:crypto';
import { once } from 'node:events';
import { parentPort, type MessagePort } from 'node:worker_threads';
import * as x509 from '@peculiar/x509';
import { messageOf } from '../core/errors.js';
import { webCryptoFor, type AlgorithmName } from '../core/keys/algorithms.js';
import type { SubjectPart } from '../core/keys/subject.js';

export interface Order {
  kind: 'certificate' | 'request';
  algorithm: AlgorithmName;
  spki: Uint8Array;
  subject: SubjectPart[];
  /** For the replies, and the signature. */
  port: MessagePort;
}

/** `toSign` is to be answered with its signature. The others end the order. */
export type Reply = { toSign: ArrayBuffer } | { pem: string } | { problem: string };

/** RFC 5280's "no well-defined expiration". No date bounds a key: it stays active until another takes over. */
const NEVER = new Date('9999-12-31T23:59:59Z');
/** For receivers whose clocks are behind. */
const BACKDATED_MS = 3_600_000;

/** What the library's generators take: a pair of keys, and a provider that signs with them, here in the token. */
function inToken(order: Order): { keys: webcrypto.CryptoKeyPair; provider: webcrypto.Crypto } {
  const half = { algorithm: webCryptoFor(order.algorithm) };
  const provider = {
    getRandomValues: (array: Uint8Array) => webcrypto.getRandomValues(array),
    subtle: {
      exportKey: () => order.spki,
      async sign(_algorithm: unknown, _key: unknown, toSign: ArrayBuffer) {
        order.port.postMessage({ toSign } satisfies Reply);
        return (await once(order.port, 'message'))[0] as Uint8Array;
      },
    },
  };
  return {
    keys: { publicKey: half, privateKey: half } as unknown as webcrypto.CryptoKeyPair,
    provider: provider as unknown as webcrypto.Crypto,
  };
}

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

const MAKERS: Record<Order['kind'], (order: Order) => Promise<string>> = {
  async certificate(order) {
    const { keys, provider } = inToken(order);
    const validity = { notBefore: new Date(Date.now() - BACKDATED_MS), notAfter: NEVER };
    const certificate = await x509.X509CertificateGenerator.createSelfSigned(
      { name: nameOf(order.subject), keys, ...validity, extensions: signingOnly() },
      provider,
    );
    return certificate.toString('pem');
  },
  async request(order) {
    const { keys, provider } = inToken(order);
    const request = await x509.Pkcs10CertificateRequestGenerator.create(
      {
        name: nameOf(order.subject),
        keys,
        signingAlgorithm: webCryptoFor(order.algorithm),
        extensions: signingOnly(),
      },
      provider,
    );
    return request.toString('pem');
  },
};

parentPort?.on('message', (order: Order) => {
  const answer = (reply: Reply): void => order.port.postMessage(reply);
  MAKERS[order.kind](order).then(
    (pem) => answer({ pem: `${pem}\n` }),
    (error: unknown) => answer({ problem: messageOf(error) }),
  );
});
