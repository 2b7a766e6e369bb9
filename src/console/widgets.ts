import type { Key, Page } from '../api/resources.js';
import { h, say, type Child, type Tag } from './dom.js';
import { formatRelative, formatTime } from './time.js';

const COPIED_MS = 2000;

export type Tone = 'good' | 'warn' | 'bad';

/** A thumbprint is too long for a sentence. A name that somebody chose often differs only at its end. */
export function shortKid(kid: string): Tag {
  const letters = Array.from(kid);
  const short = letters.length > 24 ? `${letters.slice(0, 8).join('')}…${letters.slice(-4).join('')}` : kid;
  return h('code', { class: 'kid', title: kid }, short);
}

export function badge({ state }: Pick<Key, 'state'>): Tag {
  const name = state.toLowerCase();
  return h('span', { class: `badge ${name}` }, name);
}

export function absolute(time: number): Tag {
  return h('time', { datetime: new Date(time).toISOString() }, formatTime(time));
}

export function relative(time: number, now: number): Tag {
  const props = { datetime: new Date(time).toISOString(), title: formatTime(time) };
  return h('time', props, formatRelative(time, now));
}

/** For what has yet to happen, even once its time has come. */
export function due(time: number, now: number): Child {
  return time - now < 1000 ? 'at any moment' : relative(time, now);
}

export function moment(time: number, now: number): Child {
  return say`${absolute(time)} (${relative(time, now)})`;
}

export function button(label: Child, onclick: () => void, props: Tag['props'] = {}): Tag {
  return h('button', { type: 'button', onclick, ...props }, label);
}

export function field(label: string, control: Tag): Tag {
  return h('label', { class: 'field' }, h('span', {}, label), control);
}

export function option(value: string, label: string = value): Tag {
  return h('option', { key: value, value }, label);
}

export function note(tone: Tone, ...content: Child[]): Tag {
  return h('div', { class: `note ${tone}`, role: tone === 'bad' ? 'alert' : undefined }, content);
}

export function empty(...content: Child[]): Tag {
  return h('p', { class: 'empty' }, content);
}

export function card(title: string, aside: Child, ...content: Child[]): Tag {
  const head = h('div', { class: 'head' }, h('h2', {}, title), aside);
  return h('section', { class: 'card', 'aria-label': title }, head, content);
}

/** Entries without a value are left out. */
export function facts(entries: [name: string, value: Child][], style = 'facts'): Tag {
  const shown = entries.map(
    ([name, value]) => value && h('div', { key: name }, h('dt', {}, name), h('dd', {}, value)),
  );
  return h('dl', { class: style }, shown);
}

export function table(style: string, headings: string[], rows: Child): Tag {
  const cells = headings.map((heading) => h('th', { scope: 'col' }, heading));
  return h('table', { class: style }, h('thead', {}, h('tr', {}, cells)), h('tbody', {}, rows));
}

export function pager({ meta }: Page<unknown>, turn: (page: number) => void): Tag {
  const step = (label: string, page: number): Tag => {
    const exists = page >= 1 && page <= meta.last_page;
    const onclick = (): void => {
      if (exists) turn(page);
    };
    // A disabled button would drop the focus on the last page.
    return button(label, onclick, { 'aria-disabled': String(!exists) });
  };
  return h(
    'div',
    { class: 'pager' },
    h('span', { role: 'status' }, `${meta.from}–${meta.to} of ${meta.total}`),
    meta.last_page > 1 && [
      step('Newer', Math.min(meta.page - 1, meta.last_page)),
      step('Older', meta.page + 1),
    ],
  );
}

async function copyNeighbour(source: HTMLElement): Promise<void> {
  const { previousElementSibling: shown, dataset } = source;
  if (!shown) return;
  try {
    await navigator.clipboard.writeText(shown.textContent);
    dataset.outcome = 'Copied';
  } catch {
    // A page without TLS has no clipboard.
    getSelection()?.selectAllChildren(shown);
    dataset.outcome = 'Selected: copy it with the keyboard';
  }
  setTimeout(() => delete dataset.outcome, COPIED_MS);
}

export function copyable(what: string, shown: Tag): Tag {
  const onclick = (event: Event): void => void copyNeighbour(event.currentTarget as HTMLElement);
  const copy = h('button', { type: 'button', class: 'small', 'aria-label': `Copy ${what}`, onclick }, 'Copy');
  return h('div', { class: 'copyable' }, shown, copy);
}

export function brand(): Tag {
  return h('div', { class: 'brand' }, h('img', { src: '/console/icon.svg', alt: '' }), 'Keyturn');
}
