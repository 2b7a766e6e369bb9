import type { Revoked } from '../api/resources.js';
import { messageOf } from '../core/errors.js';
import { liveJwts } from '../core/text.js';
import { h, say, valueOf, type Child, type Tag } from './dom.js';
import type { Context } from './view.js';
import { button, facts, field, note } from './widgets.js';

export interface Target {
  terms: [label: string, value: string][];
  request: { key_set?: string; since?: string; until?: string };
}

const ID = 'revoke-jwts';

/** Shows how many JWTs a revocation covers, and then makes it. */
export class RevokeJwtsDialog {
  private counted?: { revoked: number | undefined; warning: string | undefined };
  private reason = '';
  private busy = false;
  private error?: string;

  constructor(
    private readonly context: Context,
    private readonly target: Target,
    private readonly onClose: (outcome?: Child) => void,
  ) {}

  async open(): Promise<void> {
    this.context.redraw();
    this.element?.showModal();
    // Too many to count is no reason to leave them valid.
    this.counted = await this.post({ dry_run: true }).catch((error: unknown) => ({
      revoked: undefined,
      warning: messageOf(error),
    }));
    this.context.redraw();
  }

  render(): Tag {
    const { counted, busy, target } = this;
    const { key_set: keySet, since, until } = target.request;
    const onsubmit = (event: Event): void => {
      event.preventDefault();
      if (counted && !busy) void this.revoke();
    };
    const reason = h('input', {
      autofocus: true,
      autocomplete: 'off',
      oninput: (event) => (this.reason = valueOf(event)),
    });
    return h(
      'dialog',
      { key: ID, id: ID, 'aria-labelledby': 'dialog-title', onclose: () => this.onClose() },
      h(
        'form',
        { onsubmit },
        h('h2', { id: 'dialog-title' }, 'Revoke JWTs'),
        facts([
          ...target.terms.map(([label, value]): [string, Tag] => [
            label,
            h('bdi', { translate: 'no' }, value),
          ]),
          ['Key set', keySet],
          ['From', since],
          ['Before', until],
        ]),
        h(
          'p',
          { role: 'status' },
          counted ? say`This revokes ${h('strong', {}, liveJwts(counted.revoked))} for good.` : 'Counting…',
        ),
        h('p', {}, 'Later ones are valid. A verifier that only reads the JWKS never learns of it.'),
        counted?.warning && note('warn', counted.warning),
        field('Reason, for the audit trail (optional)', reason),
        this.error && note('bad', this.error),
        h(
          'div',
          { class: 'buttons' },
          button(busy ? 'Close' : 'Cancel', () => this.element?.close()),
          h(
            'button',
            { class: 'primary bad', 'aria-disabled': String(busy || !counted) },
            busy ? 'Working…' : 'Revoke',
          ),
        ),
      ),
    );
  }

  private get element(): HTMLDialogElement | null {
    return document.querySelector(`#${ID}`);
  }

  private async post(more: object): Promise<NonNullable<RevokeJwtsDialog['counted']>> {
    const { body, warning } = await this.context.api.post('jwts/revoke', { ...this.target.request, ...more });
    return { revoked: (body as Revoked).revoked, warning };
  }

  private async revoke(): Promise<void> {
    this.busy = true;
    this.error = undefined;
    this.context.redraw();
    try {
      const { revoked } = await this.post({ reason: this.reason });
      this.onClose(note('good', h('p', { role: 'status' }, `Revoked ${liveJwts(revoked)}.`)));
    } catch (error) {
      this.error = `${messageOf(error)} It is safe to try again.`;
      this.busy = false;
      if (!this.element?.open) this.onClose(note('bad', this.error));
    }
    this.context.redraw();
  }
}
