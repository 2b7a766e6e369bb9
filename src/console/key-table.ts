import type { Key } from '../api/resources.js';
import { isPublished } from '../api/rules.js';
import { h, type Child, type Tag } from './dom.js';
import type { Action } from './plans.js';
import { absolute, badge, button, copyable, facts, moment, table } from './widgets.js';

const HEADINGS = ['Kid', 'State', 'Algorithm', 'Created', 'Actions'];

export interface KeyTableControls {
  /** The ids of the keys whose details are shown. */
  expanded: ReadonlySet<string>;
  toggle: (id: string) => void;
  /** Absent for a credential that may only read. */
  act: ((action: Action) => void) | undefined;
  /** Likewise. */
  certify: ((step: 'request' | 'set', key: Key) => void) | undefined;
}

function origin(key: Key): string {
  if (key.verify_only) return 'Published to verify only';
  return key.adopted ? 'Adopted' : 'Generated in the HSM';
}

function certificateButtons(key: Key, { certify }: KeyTableControls): Child {
  if (!certify || !isPublished(key)) return undefined;
  const step = (name: 'request' | 'set', label: string, spoken: string): Tag =>
    button(label, () => certify(name, key), { class: 'small', 'aria-label': `${spoken} ${key.kid}` });
  return h(
    'div',
    { class: 'buttons' },
    !key.verify_only && step('request', 'Request a certificate', 'Request a certificate for'),
    step('set', 'Set the certificate', 'Set the certificate of'),
  );
}

function details(key: Key, controls: KeyTableControls, now: number): Tag {
  const time = (timestamp: string | undefined): Child => timestamp && moment(Date.parse(timestamp), now);
  const about = facts([
    ['Id', h('code', {}, key.id)],
    ['Origin', origin(key)],
    ['CKA_ID', key.object_id && h('code', {}, key.object_id)],
    ['Safe to activate', time(key.ready_at)],
    ['Scheduled for', time(key.activate_at)],
    ['Activated', time(key.activated_at)],
    ['Retired', time(key.retired_at)],
    ['Published until', time(key.published_until)],
    ['Certificate expires', key.certificate_expires_at && absolute(Date.parse(key.certificate_expires_at))],
    ['Destroyed', time(key.destroyed_at)],
    ['Revoked because', key.revocation_reason],
  ]);
  const text = (what: string, content: string | undefined): Child =>
    content && copyable(what, h('pre', { tabindex: '0' }, content));
  const forms = h(
    'div',
    { class: 'stack' },
    text('the JWK', JSON.stringify(key.public_key, null, 2)),
    text('the public key', key.public_key_pem),
    text('the certificate', key.certificate_pem),
  );
  const cell = h(
    'td',
    { colspan: String(HEADINGS.length) },
    h(
      'div',
      { class: 'halves' },
      h('div', { class: 'stack' }, about, certificateButtons(key, controls)),
      forms,
    ),
  );
  return h('tr', { key: `${key.id} details`, class: 'details' }, cell);
}

function row(key: Key, { expanded, toggle, act }: KeyTableControls): Tag {
  const { id, kid } = key;
  const action = (verb: 'Activate' | 'Revoke', style: string): Child =>
    act && button(verb, () => act({ verb, id }), { class: style, 'aria-label': `${verb} ${kid}` });
  return h(
    'tr',
    { key: id },
    h('th', { scope: 'row' }, h('code', {}, kid)),
    h('td', {}, badge(key)),
    h('td', {}, key.public_key.alg),
    h('td', {}, absolute(Date.parse(key.created_at))),
    h(
      'td',
      { class: 'actions' },
      isPublished(key) && [
        key.state !== 'ACTIVE' && !key.verify_only && action('Activate', 'small'),
        action('Revoke', 'small bad'),
      ],
      button('Details', () => toggle(id), {
        class: 'small',
        'aria-label': `Details of ${kid}`,
        'aria-expanded': String(expanded.has(id)),
      }),
    ),
  );
}

export function keyTable(keys: Key[], controls: KeyTableControls, now: number): Tag {
  const rows = keys.map((key) => [
    row(key, controls),
    controls.expanded.has(key.id) && details(key, controls, now),
  ]);
  return table('keys', HEADINGS, rows);
}
