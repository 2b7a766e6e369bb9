import type { Author } from '../core/audit.js';
import { invalid } from '../core/errors.js';
import { checkCanSign, setCertificate } from '../core/keys/lifecycle.js';
import type { Key, KeyInSet } from '../core/keys/model.js';
import { parseSubject } from '../core/keys/subject.js';
import { editKey, getKey, type KeysParts } from './keys.js';
import { readChain } from './pem.js';
import { makeX509 } from './x509.js';

// Gets keys their certificates from a CA.

/** Returns PEM. */
export async function createCsr(
  parts: KeysParts,
  id: string,
  wanted: string,
  author: Author,
): Promise<string> {
  const { set, key } = await getKey(parts, id);
  checkCanSign(key, 'given a CSR');
  const subject = wanted || set.settings.certificateSubject;
  if (!subject) throw invalid('give a subject, such as CN=auth.example.com');
  const csr = await makeX509('request', parts.hsm, key, parseSubject(subject, 'subject'));
  // As with a JWT, nothing leaves unrecorded, or once the key has been revoked.
  await parts.editor.commit(author, async (transaction) => {
    checkCanSign((await transaction.key('id', key.id))?.key as Key, 'given a CSR');
    const details = { kid: key.kid, subject };
    await transaction.record(author, [
      { action: 'key.csr_created', target: key.id, keySet: set.name, details },
    ]);
  });
  return csr;
}

export async function certifyKey(
  parts: KeysParts,
  id: string,
  pem: string,
  author: Author,
): Promise<KeyInSet> {
  const found = await getKey(parts, id);
  const { set, key } = await editKey(parts, found, author, (current, target, moment) => {
    const chain = readChain('certificate_pem', pem, target.publicKey, moment.now);
    return setCertificate(current, target, chain, moment);
  });
  const isNamed = set.settings.certificateHeaders.length > 0 && key.activatedAt !== null;
  if (isNamed && key.certificate?.members.x5t !== found.key.certificate?.members.x5t) {
    author.warn?.(
      'JWTs name the certificate in their header, so a verifier that goes by it rejects the new ones ' +
        'until it has this certificate, and the old ones from then on; a rotation avoids both',
    );
  }
  return { set, key };
}
