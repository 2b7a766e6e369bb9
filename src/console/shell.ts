import type { Caller, KeySet, Status } from '../api/resources.js';
import { messageOf } from '../core/errors.js';
import { DEFAULT_SET } from '../core/keys/settings.js';
import { ApiError, type Api } from './api.js';
import { AuditView } from './audit-view.js';
import { draw, h, say, type Tag } from './dom.js';
import { HealthView, healthLink, problems } from './health.js';
import { JwtView } from './jwt-view.js';
import { KeysView } from './keys-view.js';
import { LedgerView } from './ledger-view.js';
import type { Context, View } from './view.js';
import { absolute, brand, button, note } from './widgets.js';

const REFRESH_MS = 5000;
/** How soon after a change is due the console looks for it, and looks again. */
const SETTLE_MS = 500;

function viewFor(address: string, context: Context): View {
  if (address === '#audit') return new AuditView(context);
  if (address === '#ledger') return new LedgerView(context);
  if (address === '#jwt') return new JwtView(context);
  if (address === '#health') return new HealthView();
  return new KeysView(context, /^#keys\/(.+)/.exec(address)?.[1] ?? DEFAULT_SET);
}

/** The console of somebody who has signed in: the bar, the view that the address names, and its refreshing. */
export class Shell {
  private readonly context: Context;
  private readonly ended = new AbortController();
  private view: View;
  private caller?: Caller;
  private status?: Status;
  private error?: string;
  private loadedAt?: number;
  private round = 0;
  private timer?: number;

  constructor(
    private readonly root: Element,
    private readonly api: Api,
    private readonly onEnd: (why?: string) => void,
  ) {
    this.context = { api, redraw: () => this.redraw(), refresh: () => this.refresh() };
    this.view = viewFor(location.hash, this.context);
  }

  start(): void {
    const { signal } = this.ended;
    const ticker = setInterval(() => this.redraw(), 1000);
    signal.addEventListener('abort', () => clearInterval(ticker));
    addEventListener('hashchange', () => this.navigate(), { signal });
    document.addEventListener('visibilitychange', () => this.poll(), { signal });
    this.navigate();
  }

  private end(why?: string): void {
    this.ended.abort();
    this.round++;
    clearTimeout(this.timer);
    this.onEnd(why);
  }

  private navigate(): void {
    this.view = viewFor(location.hash, this.context);
    this.error = this.loadedAt = undefined;
    document.title = `${this.view.title} · Keyturn`;
    this.redraw();
    this.root.querySelector('main')?.focus({ preventScroll: true });
    void this.refresh();
  }

  private poll(): void {
    if (!document.hidden) void this.refresh();
  }

  private async refresh(): Promise<void> {
    if (this.ended.signal.aborted) return;
    const [round, began] = [++this.round, performance.now()];
    const { api, view } = this;
    clearTimeout(this.timer);
    const health = api.status();
    const load = async (): Promise<() => void> => {
      const sets = await api.all<KeySet>('key-sets', { 'order[name]': 'ASC' });
      // The status sets the clock that views go by.
      await health.catch(() => undefined);
      return view.load(sets);
    };
    // Health is wanted most when the rest fails, so each answer counts by itself.
    const answers = await Promise.allSettled([api.whoAmI(), health, load()]);
    if (round !== this.round) return;
    const [caller, status, content] = answers;
    const failure: unknown = answers.find((answer) => answer.status === 'rejected')?.reason;
    if (failure instanceof ApiError && (failure.status === 401 || failure.status === 403)) {
      this.end(`You are signed out. ${failure.message}`);
      return;
    }
    if (caller.status === 'fulfilled') this.caller = caller.value;
    this.status = status.status === 'fulfilled' ? status.value : undefined;
    this.error = failure === undefined ? undefined : messageOf(failure);
    if (content.status === 'fulfilled') {
      content.value();
      this.loadedAt = api.now();
    }
    this.timer = window.setTimeout(() => this.poll(), this.pause(performance.now() - began));
    this.redraw();
  }

  /** Until the next change that is due, but never so short that the console keeps a slow server busy. */
  private pause(loadTook: number): number {
    const waits = (this.view.dueTimes?.() ?? []).map((time) => time - this.api.now());
    const soon = waits.filter((wait) => wait > -REFRESH_MS).map((wait) => Math.max(wait, 0) + SETTLE_MS);
    return Math.max(Math.min(REFRESH_MS, ...soon), Math.min(loadTook, 2 * REFRESH_MS));
  }

  private bar(isAdmin: boolean): Tag {
    const { view, caller } = this;
    const link = (href: string, label: string, current: boolean): Tag =>
      h('a', { href, 'aria-current': current && 'page' }, label);
    return h(
      'header',
      {},
      brand(),
      h(
        'nav',
        { 'aria-label': 'Console' },
        link('#keys', 'Keys', view instanceof KeysView),
        link('#audit', 'Audit', view instanceof AuditView),
        link('#ledger', 'Ledger', view instanceof LedgerView),
        link('#jwt', 'JWT', view instanceof JwtView),
        healthLink(this.status, view instanceof HealthView),
      ),
      h(
        'div',
        { class: 'caller' },
        caller && [h('bdi', {}, caller.name), !isAdmin && h('span', { class: 'badge' }, 'read-only')],
        button('Sign out', () => this.end(), { class: 'small' }),
      ),
    );
  }

  private redraw(): void {
    if (this.ended.signal.aborted) return;
    const { status, error, loadedAt } = this;
    const isAdmin = this.caller?.scopes.includes('admin') ?? false;
    const content = this.view.render({ now: this.api.now(), isAdmin, status });
    const failure =
      error &&
      note(
        'bad',
        h(
          'p',
          {},
          error,
          content && loadedAt !== undefined && say` What follows is from ${absolute(loadedAt)}.`,
        ),
        button('Try again', () => void this.refresh()),
      );
    const loading = !error && h('p', { class: 'empty', role: 'status' }, 'Loading…');
    draw(this.root, [
      this.bar(isAdmin),
      h('main', { key: this.view.title, tabindex: '-1' }, failure, problems(status), content ?? loading),
    ]);
  }
}
