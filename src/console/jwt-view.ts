import type { Key, KeySet, RecordedJwt } from '../api/resources.js';
import { messageOf } from '../core/errors.js';
import { h, valueOf, type Child, type Tag } from './dom.js';
import { findingsOf, verdictOf } from './jwt-findings.js';
import { aboutRows, rowsOf } from './jwt-lookup.js';
import { checkSignature, parseJwt, timeIn, type Jwt, type Members, type Signature } from './jwt.js';
import { loadSnapshot } from './snapshot.js';
import type { Context, Frame, View } from './view.js';
import { button, card, empty, field, moment, note, table } from './widgets.js';

const HEADER = new Map(Object.entries({ alg: 'Algorithm', kid: 'The key that signed', typ: 'Type' }));
const TIMES = new Map(Object.entries({ exp: 'Expires', nbf: 'Not valid before', iat: 'Issued' }));
const CLAIMS = new Map([
  ...Object.entries({ iss: 'Issuer', sub: 'Subject', aud: 'Audience', jti: 'Unique id' }),
  ...TIMES,
]);

function jsonOf(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    return '(nested too deeply to show)';
  }
}

function members(values: Members, meanings: Map<string, string>, now: number): Child {
  const rows = Object.entries(values).map(([name, value]) => {
    const time = TIMES.has(name) ? timeIn(value) : undefined;
    return h(
      'tr',
      { key: name },
      h('th', { scope: 'row' }, h('code', {}, name)),
      h('td', {}, h('code', {}, jsonOf(value))),
      h('td', { class: 'hint' }, meanings.get(name), time !== undefined && [' ', moment(time, now)]),
    );
  });
  return rows.length > 0 ? table('members', ['Name', 'Value', 'Meaning'], rows) : empty('None.');
}

/** Explains a pasted JWT. It loads every set's keys whatever is pasted, so that not even the kid leaves the page. */
export class JwtView implements View {
  readonly title = 'Inspect a JWT';
  private keys?: Key[];
  private sets: KeySet[] = [];
  /** The rows of the ledger, or why they could not be had. */
  private lookedUp?: { jwt: Jwt; rows: RecordedJwt[] | string };
  private pasted?: Jwt | string;
  private checked?: { jwt: Jwt; key: Key | undefined; signature: Signature };

  constructor(private readonly context: Context) {}

  async load(sets: KeySet[]): Promise<() => void> {
    const keys: Key[] = [];
    for (const set of sets) keys.push(...(await loadSnapshot(this.context.api, set)).keys);
    return () => {
      [this.keys, this.sets] = [keys, sets];
      void this.check();
    };
  }

  render({ now }: Frame): Child {
    if (!this.keys) return undefined;
    const box = h('textarea', {
      rows: '5',
      placeholder: 'eyJ…',
      // A browser's spelling service, or its memory of forms, would take the JWT out of the page.
      spellcheck: 'false',
      autocomplete: 'off',
      autocapitalize: 'off',
      oninput: (event) => this.take(valueOf(event)),
    });
    const promise =
      'It is read and verified in this page. No part of it is stored, or sent unless you look it up.';
    return [
      h('h1', {}, this.title),
      h('div', { class: 'card' }, field('JWT', box), h('p', { class: 'hint' }, promise)),
      // A translation service would be sent the claims.
      h('div', { class: 'stack', translate: 'no' }, this.explanation(now)),
    ];
  }

  private explanation(now: number): Child {
    if (typeof this.pasted === 'string') return note('bad', `This is not a signed JWT. ${this.pasted}`);
    if (!this.checked || this.checked.jwt !== this.pasted) return undefined;
    const { jwt, key, signature } = this.checked;
    const findings = findingsOf(jwt, key, signature, now);
    const rows = this.lookedUp?.jwt === jwt ? this.lookedUp.rows : undefined;
    if (typeof rows === 'string') findings.push(['warn', `The ledger could not be read. ${rows}`]);
    else if (rows) findings.push(aboutRows(jwt, rows, key, this.sets, now));
    const [tone, verdict] = verdictOf(findings);
    const item = ([style, text]: (typeof findings)[number]): Tag =>
      h('li', { class: style }, h('span', {}, text));
    return [
      h(
        'section',
        { class: `tile ${tone}`, 'aria-label': 'Verdict' },
        h('p', { class: 'verdict', role: 'status' }, verdict),
        h('ul', { class: 'findings' }, findings.map(item)),
        tone === 'good' &&
          h('p', { class: 'hint' }, 'Each verifier also checks iss and aud against its own.'),
        h(
          'p',
          { class: 'hint' },
          button('Look it up in the ledger', () => void this.lookUp(jwt), { class: 'small' }),
          ' It may be revoked or forged. This sends its jti and a hash.',
        ),
      ),
      card('Header', undefined, members(jwt.header, HEADER, now)),
      card(
        'Claims',
        undefined,
        members(jwt.claims, CLAIMS, now),
        h('details', {}, h('summary', {}, 'The exact text'), h('pre', {}, jwt.claimsText)),
      ),
    ];
  }

  private take(text: string): void {
    try {
      this.pasted = text.trim() === '' ? undefined : parseJwt(text);
    } catch (error) {
      this.pasted = messageOf(error);
    }
    this.context.redraw();
    void this.check();
  }

  private async lookUp(jwt: Jwt): Promise<void> {
    const rows = await rowsOf(this.context.api, jwt).catch(messageOf);
    if (jwt === this.pasted) this.lookedUp = { jwt, rows };
    this.context.redraw();
  }

  private async check(): Promise<void> {
    const { pasted: jwt, keys } = this;
    if (typeof jwt !== 'object') return;
    const key = keys?.find(({ kid }) => kid === jwt.header.kid);
    const signature = key ? await checkSignature(jwt, key) : 'unchecked';
    if (jwt !== this.pasted || keys !== this.keys) return;
    this.checked = { jwt, key, signature };
    this.context.redraw();
  }
}
