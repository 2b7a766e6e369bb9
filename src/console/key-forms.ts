import type { Csr, Key, KeySet } from '../api/resources.js';
import { checkPublic, publicKeyFields } from '../core/keys/public-text.js';
import { h } from './dom.js';
import type { Form } from './form-dialog.js';
import { copyable } from './widgets.js';

export function publishForm(set: KeySet): Form {
  return {
    title: `Publish a public key in ${set.name}`,
    about: 'It joins the JWKS, so that JWTs which another issuer signed with it verify. It never signs here.',
    inputs: [
      { name: 'key', label: 'Public key or certificate, as PEM or JWK', long: true, required: true },
      { name: 'kid', label: 'Kid that its JWTs name (optional)' },
      { name: 'algorithm', label: 'Algorithm of its JWTs (optional)', example: set.algorithm },
      { name: 'published_until', label: 'Published until (optional)', example: '2030-01-31T12:00:00Z' },
    ],
    verb: 'Publish',
    path: 'signing-keys/publish',
    request: ({ key = '', ...rest }) => ({ key_set: set.name, ...publicKeyFields('the text', key), ...rest }),
    done: () => 'The key is published, to verify only.',
  };
}

export function csrForm(set: KeySet, { id }: Key): Form {
  const example = set.certificate_subject ?? 'CN=auth.example.com, O=Example';
  return {
    title: 'Request a certificate',
    about: 'The HSM signs a request for your CA. The key does not change.',
    inputs: [{ name: 'subject', label: 'Subject', required: !set.certificate_subject, example }],
    verb: 'Create CSR',
    path: `signing-keys/${id}/csr`,
    request: (values) => values,
    done: (answer) => [
      'Give this request to your CA.',
      copyable('the CSR', h('pre', {}, (answer as Csr).csr_pem)),
    ],
  };
}

export function certificateForm(set: KeySet, key: Key): Form {
  const isNamed = set.certificate_headers.length > 0 && key.state === 'ACTIVE';
  return {
    title: 'Set a certificate',
    about: isNamed
      ? 'JWTs name the new certificate at once, and a verifier that goes by the old one rejects them. A rotation avoids that.'
      : 'It shows in the JWKS at once, in place of any other.',
    inputs: [{ name: 'pem', label: 'Chain as PEM, leaf first', long: true, required: true }],
    verb: 'Set',
    path: `signing-keys/${key.id}/certificate`,
    request: ({ pem = '', ...rest }) => ({ certificate_pem: checkPublic('the text', pem), ...rest }),
    done: () => 'The certificate is set.',
  };
}
