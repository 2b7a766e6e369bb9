import { X509Certificate, randomBytes } from 'node:crypto';
import type { Certificate } from '../core/keys/certificate.js';
import type { Settings } from '../core/keys/settings.js';
import { parseSubject, type SubjectPart } from '../core/keys/subject.js';
import type { Hsm } from '../hsm/hsm.js';
import { spkiOf } from '../hsm/key-objects.js';
import type { HsmKey } from '../hsm/protocol.js';
import { Thread } from '../threads/thread.js';
import { certificateOf } from './pem.js';
import type { Order } from './x509-thread.js';

/** For receivers whose clocks are behind. */
const BACKDATED_MS = 3_600_000;
/** As long as the longest of ECDSA, which the library takes apart. */
const NO_SIGNATURE = new Uint8Array(132).fill(1);

/** The X.509 library takes 30 MB and is seldom needed, so it runs on a thread that ends soon after its last order. */
const thread = new Thread<typeof import('./x509-thread.js')>('keys/x509-thread.js', {
  resourceLimits: { maxYoungGenerationSizeMb: 2 },
  idleMs: 2000,
});

/**
 * No such signature fits a JWS, nor the reverse: DER starts with the tag of a sequence, which is the character 0, and
 * the base64url of a JWS header, a JSON object, never does.
 */
async function signDer(hsm: Hsm, key: HsmKey, input: string): Promise<Uint8Array> {
  if (!input.startsWith('0')) throw new Error('what is to be signed is not a DER sequence');
  const signature = await hsm.sign(key, input, { flow: 'certificates', gone: () => undefined });
  // A small Buffer would take the whole of its pool to the thread.
  return new Uint8Array(Buffer.from(signature, 'base64url'));
}

/** Makes a self-signed certificate or a PKCS#10 request, signed in the token. Returns PEM. */
export async function makeX509(
  kind: Order['kind'],
  hsm: Hsm,
  key: HsmKey,
  subject: SubjectPart[],
): Promise<string> {
  const order: Order = {
    kind,
    algorithm: key.algorithm,
    spki: new Uint8Array(spkiOf(key.publicKey)),
    subject,
    serialNumber: randomBytes(16).toString('hex'),
    notBefore: new Date(Date.now() - BACKDATED_MS),
  };
  // The library shows what is to be signed only as it asks for the signature, so a draft comes first.
  const draft = await thread.call('encode', order, NO_SIGNATURE);
  const { pem, signed } = await thread.call('encode', order, await signDer(hsm, key, draft.signed));
  if (signed !== draft.signed) throw new Error('what was signed is not what was encoded');
  return pem;
}

/** The self-signed certificate that a set's settings give a new key, if they give one. */
export async function firstCertificate(
  hsm: Hsm,
  key: HsmKey,
  { certificateSubject }: Settings,
): Promise<Certificate | null> {
  if (certificateSubject === null) return null;
  const subject = parseSubject(certificateSubject, 'certificate_subject');
  return certificateOf(new X509Certificate(await makeX509('certificate', hsm, key, subject)));
}
