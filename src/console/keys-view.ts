import type { Key, KeySet, Page } from '../api/resources.js';
import { DEFAULT_SET } from '../core/keys/settings.js';
import { ActionDialog, type Outcome } from './action-dialog.js';
import { h, type Child, type Tag } from './dom.js';
import { FormDialog, type Form } from './form-dialog.js';
import { certificateForm, csrForm, publishForm } from './key-forms.js';
import { keyTable } from './key-table.js';
import type { Action } from './plans.js';
import { dueTimes, loadSnapshot, type Snapshot } from './snapshot.js';
import { summary } from './summary.js';
import { formatSetting, lengthOf } from './time.js';
import { timeline } from './timeline.js';
import type { Context, Frame, View } from './view.js';
import { button, card, copyable, empty, facts, note, pager } from './widgets.js';

const DONE = {
  Create: 'The key is created and published.',
  Rotate: 'The rotation is scheduled.',
  Activate: 'The key is activated.',
  Revoke: 'The key is revoked.',
};

function settings(set: KeySet): Tag {
  const period = lengthOf(set.rotation_period) ? `every ${formatSetting(set.rotation_period)}` : 'on request';
  return facts(
    [
      ['Purpose', set.purpose === 'jws' && 'any JWS, unchecked'],
      ['Algorithm', set.algorithm],
      ['Rotates', period],
      ['Publish delay', formatSetting(set.publish_delay)],
      ['Signing overlap', lengthOf(set.signing_overlap) > 0 && formatSetting(set.signing_overlap)],
      ['Longest JWT', formatSetting(set.max_ttl)],
      ['JWKS cache', formatSetting(set.jwks_max_age)],
      ['Activation', set.strict_activation && 'strict'],
      ['Issuer', set.issuer],
      ['Certificates', set.certificate_subject],
      ['Headers', set.certificate_headers.join(', ')],
    ],
    'inline',
  );
}

function jwksAddress(name: string): Tag {
  const address = `${location.origin}${name === DEFAULT_SET ? '' : `/sets/${name}`}/.well-known/jwks.json`;
  return facts([['JWKS', copyable('the JWKS address', h('code', {}, address))]], 'inline');
}

/** One key set: what signs, the timeline and the table. */
export class KeysView implements View {
  readonly title: string;
  private sets?: KeySet[];
  private loaded?: { snapshot: Snapshot; listed: Page<Key> };
  private page = 1;
  private readonly expanded = new Set<string>();
  private dialog?: ActionDialog | FormDialog;
  private notice?: Tag;

  constructor(
    private readonly context: Context,
    private readonly name: string,
  ) {
    this.title = `Key set ${name}`;
  }

  async load(sets: KeySet[]): Promise<() => void> {
    const { api } = this.context;
    const set = sets.find(({ name }) => name === this.name);
    const answers =
      set &&
      (await Promise.all([
        loadSnapshot(api, set),
        api.get<Page<Key>>('signing-keys', { key_set: set.name, page: this.page }),
      ]));
    return () => {
      this.sets = sets;
      this.loaded = answers && { snapshot: answers[0], listed: answers[1] };
      if (answers && this.dialog instanceof ActionDialog) this.dialog.observe(answers[0]);
    };
  }

  dueTimes(): number[] {
    return this.loaded ? dueTimes(this.loaded.snapshot) : [];
  }

  render(frame: Frame): Child {
    if (!this.sets) return undefined;
    const links = this.sets.map(({ name }) =>
      h('a', { key: name, href: `#keys/${name}`, 'aria-current': name === this.name && 'page' }, name),
    );
    return [
      (links.length > 1 || !this.loaded) && h('nav', { class: 'sets', 'aria-label': 'Key sets' }, links),
      this.loaded
        ? this.content(this.loaded.snapshot, this.loaded.listed, frame)
        : empty('There is no key set named ', h('code', {}, this.name), '. Choose one above.'),
      this.dialog?.render(frame.now),
    ];
  }

  private content(snapshot: Snapshot, listed: Page<Key>, { now, isAdmin }: Frame): Child {
    const act = (action: Action): void => this.begin(action, snapshot);
    const certify = (step: 'request' | 'set', key: Key): void =>
      this.ask((step === 'set' ? certificateForm : csrForm)(snapshot.set, key));
    const controls = isAdmin ? { act, certify } : { act: undefined, certify: undefined };
    const toggle = (id: string): void => {
      if (!this.expanded.delete(id)) this.expanded.add(id);
      this.context.redraw();
    };
    const turn = (page: number): void => {
      this.page = page;
      void this.context.refresh();
    };
    const buttons = h(
      'div',
      { class: 'buttons' },
      button('Publish key', () => this.ask(publishForm(snapshot.set))),
      button('Create key', () => act({ verb: 'Create' })),
      button('Rotate', () => act({ verb: 'Rotate' }), { class: 'primary' }),
    );
    const advice = isAdmin ? 'Create one, then activate it.' : 'An admin can create one.';
    const hasKeys = snapshot.keys.length > 0;
    return [
      h(
        'div',
        { class: 'head title' },
        h('div', {}, h('h1', {}, h('span', {}, 'Key set '), this.name), settings(snapshot.set)),
        isAdmin && buttons,
      ),
      h('div', { id: 'notice', role: 'status', tabindex: '-1' }, this.notice),
      hasKeys && [summary(snapshot, now), timeline(snapshot, now)],
      card(
        'Keys',
        jwksAddress(this.name),
        hasKeys
          ? [
              keyTable(listed.data, { expanded: this.expanded, toggle, ...controls }, now),
              pager(listed, turn),
            ]
          : empty(`This set has no keys yet, so it cannot sign. ${advice}`),
      ),
    ];
  }

  private begin(action: Action, snapshot: Snapshot): void {
    const noticeOf = ({ warning }: Outcome): Tag =>
      note(warning ? 'warn' : 'good', DONE[action.verb], warning && ` Warning: ${warning}.`);
    this.open(
      (close) =>
        new ActionDialog(this.context, action, snapshot, (outcome) => close(outcome && noticeOf(outcome))),
    );
  }

  private ask(form: Form): void {
    this.open((close) => new FormDialog(this.context, form, close));
  }

  private open(make: (close: (notice?: Tag) => void) => ActionDialog | FormDialog): void {
    const dialog = make((notice) => {
      if (this.dialog === dialog) this.dialog = undefined;
      if (notice) this.notice = notice;
      this.context.redraw();
      // The button that opened the dialog may be gone, and the notice out of sight.
      if (notice) document.getElementById('notice')?.focus();
    });
    this.dialog = dialog;
    this.notice = undefined;
    dialog.open();
  }
}
