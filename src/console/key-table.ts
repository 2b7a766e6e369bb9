import { h, type Child, type Tag } from './dom.js';
import type { Action } from './plans.js';
import type { Key } from './resources.js';
import { isPublished } from './ring.js';
import { absolute, badge, button, copyable, facts, moment, table } from './widgets.js';

const HEADINGS = ['Kid', 'State', 'Algorithm', 'Created', 'Actions'];

export interface KeyTableControls {
  /** The ids of the keys whose details are shown. */
  expanded: ReadonlySet<string>;
  toggle: (id: string) => void;
  /** Absent for a credential that may only read. */
  act: ((action: Action) => void) | undefined;
}

function details(key: Key, now: number): Tag {
  const time = (timestamp: string | undefined): Child => timestamp && moment(Date.parse(timestamp), now);
  const about = facts([
    ['Id', h('code', {}, key.id)],
    ['Origin', key.adopted ? 'Adopted' : 'Generated in the HSM'],
    ['CKA_ID', key.object_id && h('code', {}, key.object_id)],
    ['Safe to activate', time(key.ready_at)],
    ['Scheduled for', time(key.activate_at)],
    ['Activated', time(key.activated_at)],
    ['Retired', time(key.retired_at)],
    ['Published until', time(key.published_until)],
    ['Destroyed', time(key.destroyed_at)],
    ['Revoked because', key.revocation_reason],
  ]);
  const jwk = copyable('the JWK', h('pre', {}, JSON.stringify(key.public_key, null, 2)));
  const cell = h('td', { colspan: String(HEADINGS.length) }, h('div', { class: 'halves' }, about, jwk));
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
        key.state !== 'ACTIVE' && action('Activate', 'small'),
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
  const rows = keys.map((key) => [row(key, controls), controls.expanded.has(key.id) && details(key, now)]);
  return table('keys', HEADINGS, rows);
}
