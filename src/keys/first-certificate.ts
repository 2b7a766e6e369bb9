import { X509Certificate } from 'node:crypto';
import type { Certificate } from '../core/keys/certificate.js';
import type { Settings } from '../core/keys/settings.js';
import { parseSubject } from '../core/keys/subject.js';
import type { Hsm } from '../hsm/hsm.js';
import type { HsmKey } from '../hsm/protocol.js';
import { certificateOf } from './pem.js';
import { makeX509 } from './x509.js';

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
