import { messageOf } from '../core/errors.js';
import { h, valueOf, type Child, type Tag } from './dom.js';
import type { Context } from './view.js';
import { button, field, note } from './widgets.js';

export interface Input {
  name: string;
  label: string;
  /** A text area, for PEM. */
  long?: boolean;
  required?: boolean;
  example?: string;
}

export interface Form {
  title: string;
  about: string;
  inputs: Input[];
  verb: string;
  path: string;
  /** May refuse what was typed, before it is sent. */
  request(values: Record<string, string>): object;
  done(answer: unknown): Child;
}

const ID = 'form-dialog';
const REASON: Input = { name: 'reason', label: 'Reason, for the audit trail (optional)' };

/** Asks for a request's fields, and sends it. */
export class FormDialog {
  private readonly values: Record<string, string> = {};
  private busy = false;
  private error?: string;

  constructor(
    private readonly context: Context,
    private readonly form: Form,
    private readonly onClose: (notice?: Tag) => void,
  ) {}

  open(): void {
    this.context.redraw();
    this.element?.showModal();
  }

  render(): Tag {
    const { title, about, inputs, verb } = this.form;
    const onsubmit = (event: Event): void => {
      event.preventDefault();
      if (!this.busy) void this.send();
    };
    const onclose = (): void => {
      if (!this.busy) this.onClose();
    };
    return h(
      'dialog',
      { key: ID, id: ID, 'aria-labelledby': 'dialog-title', onclose },
      h(
        'form',
        { onsubmit },
        h('h2', { id: 'dialog-title' }, title),
        h('p', {}, about),
        [...inputs, REASON].map((input) => this.field(input)),
        this.error && note('bad', this.error),
        h(
          'div',
          { class: 'buttons' },
          button('Cancel', () => this.element?.close(), { disabled: this.busy }),
          h(
            'button',
            { class: 'primary', 'aria-disabled': String(this.busy) },
            this.busy ? 'Working…' : verb,
          ),
        ),
      ),
    );
  }

  private get element(): HTMLDialogElement | null {
    return document.querySelector(`#${ID}`);
  }

  private field({ name, label, long, required, example }: Input): Tag {
    const oninput = (event: Event): string => (this.values[name] = valueOf(event).trim());
    const props = { required, placeholder: example, autocomplete: 'off', spellcheck: 'false', oninput };
    return field(label, long ? h('textarea', { ...props, rows: '7' }) : h('input', props));
  }

  private async send(): Promise<void> {
    const { context, form } = this;
    this.busy = true;
    this.error = undefined;
    context.redraw();
    try {
      const given = Object.fromEntries(Object.entries(this.values).filter(([, value]) => value !== ''));
      const { body, warning } = await context.api.post(form.path, form.request(given));
      await context.refresh();
      this.element?.close();
      this.onClose(note(warning ? 'warn' : 'good', form.done(body), warning && ` Warning: ${warning}.`));
    } catch (error) {
      this.error = messageOf(error);
      this.busy = false;
      if (!this.element?.open) this.element?.showModal();
      context.redraw();
    }
  }
}
