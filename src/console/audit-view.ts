import type { AuditEvent, KeySet, Page } from '../api/resources.js';
import { h, valueOf, type Child, type Tag } from './dom.js';
import type { Context, View } from './view.js';
import { absolute, card, empty, facts, field, option, pager, shortKid, table } from './widgets.js';

const PER_PAGE = 25;

function shown(value: unknown): string {
  if (typeof value === 'string') return value;
  const isChange = typeof value === 'object' && value !== null && 'from' in value && 'to' in value;
  return isChange ? `${shown(value.from)} → ${shown(value.to)}` : JSON.stringify(value);
}

function row(event: AuditEvent): Tag {
  const { kid, client, ...particulars } = event.details;
  const target = typeof kid === 'string' ? shortKid(kid) : h('bdi', {}, shown(client ?? event.target));
  const alarming = event.action.endsWith('.revoked') || particulars.early === true;
  const given = Object.entries(particulars).filter(([, value]) => value !== null);
  return h(
    'tr',
    { key: event.id },
    h('td', {}, absolute(Date.parse(event.created_at))),
    h('th', { scope: 'row' }, h('span', { class: alarming ? 'badge bad' : 'badge' }, event.action)),
    h('td', {}, target, kid !== undefined && h('span', { class: 'hint' }, ` in ${event.key_set ?? ''}`)),
    h('td', { class: 'actor' }, event.actor),
    h(
      'td',
      { class: 'wide' },
      event.reason && h('p', { class: 'reason' }, event.reason),
      facts(
        given.map(([name, value]) => [name, shown(value)]),
        'inline',
      ),
    ),
  );
}

export class AuditView implements View {
  readonly title = 'Audit trail';
  private loaded?: { sets: KeySet[]; events: Page<AuditEvent> };
  private page = 1;
  private keySet = '';

  constructor(private readonly context: Context) {}

  async load(sets: KeySet[]): Promise<() => void> {
    const query = { page: this.page, per_page: PER_PAGE, 'filter[key_set]': this.keySet };
    const events = await this.context.api.get<Page<AuditEvent>>('audit-events', query);
    return () => (this.loaded = { sets, events });
  }

  render(): Child {
    if (!this.loaded) return undefined;
    const { sets, events } = this.loaded;
    const turn = (page: number): void => {
      this.page = page;
      void this.context.refresh();
    };
    const onchange = (event: Event): void => {
      this.keySet = valueOf(event);
      turn(1);
    };
    const choices = [option('', 'All'), sets.map(({ name }) => option(name))];
    return [
      h('h1', {}, this.title),
      card(
        'Changes, newest first',
        field('Key set', h('select', { onchange }, choices)),
        events.meta.total === 0
          ? empty('No change is recorded.')
          : [
              table(
                'audit',
                ['Time', 'Action', 'Target', 'By', 'Reason and particulars'],
                events.data.map(row),
              ),
              pager(events, turn),
            ],
      ),
    ];
  }
}
