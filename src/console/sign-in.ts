import { messageOf } from '../core/errors.js';
import { Api } from './api.js';
import { draw, h, valueOf } from './dom.js';
import { brand, field, note } from './widgets.js';

/** Returns the credential in what was pasted, once Keyturn has accepted it. */
async function verified(pasted: string): Promise<string> {
  const credential = pasted.trim().replace(/^bearer\s+/i, '');
  if (!/^[!-~]+$/.test(credential)) {
    throw new Error('A credential is one word of ASCII characters. Check what you pasted.');
  }
  const { name, scopes } = await new Api(credential).whoAmI();
  if (!scopes.includes('read') && !scopes.includes('admin')) {
    throw new Error(`The client ${name} may not read keys. Use one with the read or the admin scope.`);
  }
  return credential;
}

export function showSignIn(root: Element, onCredential: (credential: string) => void, why?: string): void {
  let [pasted, error, busy] = ['', why, false];

  const submit = async (): Promise<void> => {
    [error, busy] = [undefined, true];
    redraw();
    try {
      onCredential(await verified(pasted));
    } catch (cause) {
      [error, busy] = [messageOf(cause), false];
      redraw();
    }
  };
  const onsubmit = (event: Event): void => {
    event.preventDefault();
    if (!busy) void submit();
  };
  const oninput = (event: Event): void => {
    pasted = valueOf(event);
  };

  function redraw(): void {
    const form = h(
      'form',
      { class: 'card', onsubmit },
      brand(),
      h('h1', {}, 'Sign in'),
      !isSecureContext && note('warn', 'This connection is not encrypted: others may read the credential.'),
      field('Credential', h('input', { type: 'password', required: true, autocomplete: 'off', oninput })),
      error && note('bad', error),
      h('button', { class: 'primary', 'aria-disabled': String(busy) }, busy ? 'Signing in…' : 'Sign in'),
      h(
        'p',
        { class: 'hint' },
        'Use a credential with the read or the admin scope. It is kept for this tab only.',
      ),
    );
    draw(root, h('main', { key: 'sign-in', class: 'sign-in' }, form));
  }

  document.title = 'Sign in · Keyturn';
  redraw();
  root.querySelector('input')?.focus();
}
