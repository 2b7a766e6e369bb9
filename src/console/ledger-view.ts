import type { JwtPage, KeySet, RecordedJwt } from '../api/resources.js';
import { h, say, valueOf, type Child, type Tag } from './dom.js';
import { RevokeJwtsDialog, type Target } from './revoke-jwts-dialog.js';
import type { Context, Frame, View } from './view.js';
import { absolute, button, card, empty, field, note, option, shortKid, table } from './widgets.js';

const PER_PAGE = 25;
const TEXTS = { client: 'Client', sub: 'Subject', jti: 'Unique id (jti)', kid: 'Key (kid)' };
const TIMES = { since: 'From (UTC)', until: 'Before (UTC)' };

type Filter = Partial<Record<keyof typeof TEXTS | keyof typeof TIMES | 'key_set', string>>;

function state({ revoked_at, expires_at }: RecordedJwt, now: number): Child {
  const [name, time] = revoked_at
    ? ['revoked', revoked_at]
    : [Date.parse(expires_at) <= now ? 'expired' : 'expires', expires_at];
  return say`${h('span', { class: `badge ${name}` }, name)} ${absolute(Date.parse(time))}`;
}

function row(jwt: RecordedJwt, now: number): Tag {
  return h(
    'tr',
    {},
    h('td', {}, absolute(Date.parse(jwt.created_at))),
    h('th', { scope: 'row' }, h('bdi', {}, jwt.sub ?? '–')),
    h('td', { class: 'actor' }, h('bdi', {}, jwt.client)),
    h('td', {}, h('bdi', {}, jwt.aud.join(' '))),
    h('td', {}, h('code', {}, jwt.jti)),
    h('td', {}, shortKid(jwt.kid), h('span', { class: 'hint' }, ` in ${jwt.key_set}`)),
    h('td', {}, state(jwt, now)),
  );
}

/** Searches the recorded JWTs, and withdraws those of the subject, client or jti that was searched for. */
export class LedgerView implements View {
  readonly title = 'Ledger';
  private loaded?: { sets: KeySet[]; filter: Filter; page: JwtPage };
  private readonly typed: Filter = {};
  private filter: Filter = {};
  /** Of the pages from the second to the one shown. */
  private cursors: string[] = [];
  private dialog?: RevokeJwtsDialog;
  private outcome?: Child;

  constructor(private readonly context: Context) {}

  async load(sets: KeySet[]): Promise<() => void> {
    const { filter } = this;
    const named = Object.entries(filter).map(([name, value]): [string, string] => [`filter[${name}]`, value]);
    const query = { ...Object.fromEntries(named), per_page: PER_PAGE, cursor: this.cursors.at(-1) ?? '' };
    const page = await this.context.api.get<JwtPage>('jwts', query);
    return () => (this.loaded = { sets, filter, page });
  }

  render({ now, isAdmin }: Frame): Child {
    if (!this.loaded) return undefined;
    const { sets, filter, page } = this.loaded;
    const headings = ['Time', 'Subject', 'Client', 'Audience', 'Unique id', 'Key', 'State'];
    const rows = page.data.map((jwt) => row(jwt, now));
    return [
      h('h1', {}, this.title),
      !sets.some((set) => set.record_jwts) &&
        note('warn', 'No key set records its JWTs: record_jwts is off.'),
      this.outcome,
      card('Search', h('a', { href: '#jwt', class: 'hint' }, 'Paste a JWT to look it up'), this.form(sets)),
      h(
        'div',
        // A translation service would be sent the subjects.
        { translate: 'no' },
        card(
          'JWTs, newest first',
          isAdmin && this.revokeButton(filter),
          rows.length === 0 ? empty('None is recorded.') : table('ledger', headings, rows),
          this.pager(page),
        ),
      ),
      this.dialog?.render(),
    ];
  }

  private form(sets: KeySet[]): Tag {
    const input = (name: string, type: string, read: (text: string) => string): Tag => {
      const oninput = (event: Event): void => void (this.typed[name as keyof Filter] = read(valueOf(event)));
      return h('input', { type, autocomplete: 'off', spellcheck: 'false', oninput });
    };
    const onchange = (event: Event): void => void (this.typed.key_set = valueOf(event));
    const onsubmit = (event: Event): void => {
      event.preventDefault();
      this.filter = Object.fromEntries(Object.entries(this.typed).filter(([, value]) => value));
      this.outcome = undefined;
      this.turn([]);
    };
    return h(
      'form',
      { class: 'search', onsubmit },
      Object.entries(TEXTS).map(([name, label]) => field(label, input(name, 'text', String))),
      field('Key set', h('select', { onchange }, option('', 'All'), ...sets.map(({ name }) => option(name)))),
      Object.entries(TIMES).map(([name, label]) =>
        field(
          label,
          input(name, 'datetime-local', (time) => time && `${time}:00Z`),
        ),
      ),
      h('button', { class: 'primary' }, 'Search'),
    );
  }

  /** Only for a search that RevokeJwts can repeat, so that it withdraws nothing but what is listed. */
  private revokeButton({ client, sub, jti, kid, ...limits }: Filter): Child {
    const chosen = Object.entries({ client, sub, jti }).filter(([, value]) => value);
    if (chosen.length === 0 || kid)
      return h(
        'span',
        { class: 'hint' },
        'To revoke, search by client, subject or unique id, and not by key.',
      );
    const target: Target = {
      terms: chosen.map(([name, value = '']) => [TEXTS[name as keyof typeof TEXTS], value]),
      request: { ...Object.fromEntries(chosen), ...limits },
    };
    const open = (): void => {
      this.dialog = new RevokeJwtsDialog(this.context, target, (outcome) => {
        this.dialog = undefined;
        this.outcome = outcome;
        void this.context.refresh();
      });
      void this.dialog.open();
    };
    return button('Revoke these…', open, { class: 'bad' });
  }

  private pager({ meta }: JwtPage): Child {
    const { cursors } = this;
    const step = (label: string, to: string[] | false): Tag =>
      // A disabled button would drop the focus on the last page.
      button(label, () => (to ? this.turn(to) : undefined), { 'aria-disabled': String(!to) });
    if (cursors.length === 0 && !meta.next_cursor) return undefined;
    const stale = meta.next_cursor === cursors.at(-1);
    return h(
      'div',
      { class: 'pager' },
      h('span', { role: 'status' }, `Page ${cursors.length + 1}`),
      step('Newer', cursors.length > 0 && cursors.slice(0, -1)),
      step('Older', meta.next_cursor !== undefined && !stale && [...cursors, meta.next_cursor]),
    );
  }

  private turn(cursors: string[]): void {
    this.cursors = cursors;
    void this.context.refresh();
  }
}
