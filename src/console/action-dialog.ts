import type { KeySet } from '../api/resources.js';
import { messageOf } from '../core/errors.js';
import { ALGORITHM_NAMES } from '../core/keys/algorithms.js';
import { ApiError } from './api.js';
import { h, valueOf, type Child, type Tag } from './dom.js';
import { planFor, type Action, type Plan } from './plans.js';
import { loadSnapshot, type Snapshot } from './snapshot.js';
import type { Context } from './view.js';
import { badge, button, field, note, option } from './widgets.js';

export interface Outcome {
  warning: string | undefined;
}

let opened = 0;

/** Says what an action will do, and does it only while that is still true. */
export class ActionDialog {
  private readonly id = `dialog-${++opened}`;
  /** The set as it is now, once the plan that is shown no longer holds for it. */
  private changed?: Snapshot;
  private reason = '';
  private algorithm = '';

  private busy = false;
  private error?: string;

  constructor(
    private readonly context: Context,
    private readonly action: Action,
    private shown: Snapshot,
    private readonly onClose: (outcome?: Outcome) => void,
  ) {}

  open(): void {
    this.context.redraw();
    this.element?.showModal();
  }

  /** Never swaps the text under the operator's hand: they ask for the new plan. */
  observe(snapshot: Snapshot): void {
    // The action's own effect is no news.
    if (!this.busy) this.compare(snapshot);
  }

  render(now: number): Tag {
    const { verb } = this.action;
    const plan = planFor(this.action, this.shown, now);
    const title = `${verb} ${verb === 'Rotate' ? 'the keys of' : 'a key in'} ${this.shown.set.name}`;
    const onsubmit = (event: Event): void => {
      event.preventDefault();
      if (!this.busy && !this.changed) void this.confirm(plan);
    };
    const oncancel = (event: Event): void => {
      if (this.busy) event.preventDefault();
    };
    const onclose = (): void => {
      if (!this.busy) this.onClose();
    };
    return h(
      'dialog',
      {
        key: this.id,
        id: this.id,
        'aria-labelledby': 'dialog-title',
        'aria-describedby': 'plan',
        oncancel,
        onclose,
      },
      h(
        'form',
        { onsubmit },
        h('h2', { id: 'dialog-title' }, title),
        h(
          'div',
          { id: 'plan', tabindex: '-1', class: this.changed && 'outdated' },
          plan.subject && h('p', { class: 'subject' }, h('code', {}, plan.subject.kid), badge(plan.subject)),
          h('ul', {}, ...plan.effects.map((effect) => effect && h('li', {}, effect))),
          plan.danger && note('warn', plan.danger),
        ),
        this.changed &&
          note(
            'bad',
            h('p', {}, 'The set has changed, so the above no longer holds.'),
            button('Show what it would do now', () => this.review()),
          ),
        plan.call && this.fields(plan),
        this.error && note('bad', this.error),
        this.buttons(plan),
      ),
    );
  }

  private get element(): HTMLDialogElement | null {
    return document.querySelector(`#${this.id}`);
  }

  private fields({ consent }: Plan): Child {
    const algorithms = h(
      'select',
      { onchange: (event) => (this.algorithm = valueOf(event)) },
      option('', `${this.shown.set.algorithm} (the set’s)`),
      ALGORITHM_NAMES.filter((name) => name !== this.shown.set.algorithm).map((name) => option(name)),
    );
    const reason = h('input', {
      autofocus: true,
      autocomplete: 'off',
      oninput: (event) => (this.reason = valueOf(event)),
    });

    return [
      this.action.verb === 'Create' && field('Algorithm', algorithms),
      field('Reason, for the audit trail (optional)', reason),
      consent &&
        h(
          'label',
          // A new plan gets a new, empty box.
          { class: 'consent', key: String(this.shown.readAt) },
          h('input', { type: 'checkbox', required: true }),
          consent,
        ),
    ];
  }

  private buttons({ call, danger }: Plan): Tag {
    const { verb } = this.action;
    const close = (): void => {
      if (!this.busy) this.element?.close();
    };
    const confirm = {
      class: danger || verb === 'Revoke' ? 'primary bad' : 'primary',
      'aria-disabled': String(this.busy || this.changed !== undefined),
    };
    return h(
      'div',
      { class: 'buttons' },
      button(call ? 'Cancel' : 'Close', close, { 'aria-disabled': String(this.busy), autofocus: !call }),
      call && h('button', confirm, this.busy ? 'Working…' : verb),
    );
  }

  private compare(snapshot: Snapshot): void {
    const [before, after] = [this.shown, snapshot].map((each) =>
      JSON.stringify(planFor(this.action, each, 0)),
    );
    if (this.changed || before !== after) this.changed = snapshot;
  }

  private review(): void {
    this.shown = this.changed ?? this.shown;
    this.changed = this.error = undefined;

    this.context.redraw();
    document.getElementById('plan')?.focus();
  }

  private async confirm({ call }: Plan): Promise<void> {
    if (!call) return;
    const { api, redraw, refresh } = this.context;
    let sent = false;
    this.busy = true;
    this.error = undefined;
    redraw();
    try {
      await api.status();
      this.compare(await loadSnapshot(api, await api.get<KeySet>(`key-sets/${this.shown.set.name}`)));
      if (!this.changed) {
        sent = true;
        const body = { ...call.body, reason: this.reason, algorithm: this.algorithm || undefined };
        const { warning } = await api.post(call.path, body);
        await refresh();
        this.element?.close();
        this.onClose({ warning });
        return;
      }
    } catch (error) {
      const unknown = sent && error instanceof ApiError && (error.status ?? 500) >= 500;
      this.error = messageOf(error);
      if (unknown) this.error += ' The change may have been made: look at the keys before you try again.';
    }
    this.busy = false;
    // A browser closes a dialog at the second Escape, whatever the page says.
    if (!this.element?.open) this.element?.showModal();
    redraw();
  }
}
