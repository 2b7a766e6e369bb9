import { csrChange, type Author } from '../core/audit.js';
import { invalid } from '../core/errors.js';
import { checkCanSign, setCertificate } from '../core/keys/lifecycle.js';
import type { Key, KeyInSet } from '../core/keys/model.js';
import { parseSubject } from '../core/keys/subject.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Editor } from '../state/editor.js';
import type { Keys, Warn } from './keys.js';
import { readChain } from './pem.js';
import { makeX509 } from './x509.js';

/** Gets keys their certificates from a CA. */
export class Certifier {
  constructor(
    private readonly keys: Keys,
    private readonly editor: Editor,
    private readonly hsm: Hsm,
  ) {}

  /** Returns PEM. */
  async createCsr(id: string, wanted: string, author: Author): Promise<string> {
    const { set, key } = await this.keys.get(id);
    checkCanSign(key, 'given a CSR');
    const subject = wanted || set.settings.certificateSubject;
    if (!subject) throw invalid('give a subject, such as CN=auth.example.com');
    const csr = await makeX509('request', this.hsm, key, parseSubject(subject, 'subject'));
    // As with a JWT, nothing leaves unrecorded, or once the key has been revoked.
    await this.editor.commit(author, async (transaction) => {
      checkCanSign((await transaction.key('id', key.id))?.key as Key, 'given a CSR');
      await transaction.record(author, [csrChange(set, key, subject)]);
    });
    return csr;
  }

  async setCertificate(id: string, pem: string, author: Author, warn: Warn): Promise<KeyInSet> {
    const found = await this.keys.get(id);
    const { set, key } = await this.keys.editKey(found, author, (current, target, moment) => {
      const chain = readChain('certificate_pem', pem, target.publicKey, moment.now);
      return setCertificate(current, target, chain, moment);
    });
    const isNamed = set.settings.certificateHeaders.length > 0 && key.activatedAt !== null;
    if (isNamed && key.certificate?.members.x5t !== found.key.certificate?.members.x5t) {
      warn(
        'JWTs name the certificate in their header, so a verifier that goes by it rejects the new ones ' +
          'until it has this certificate, and the old ones from then on; a rotation avoids both',
      );
    }
    return { set, key };
  }
}
