import type { Key } from '../api/resources.js';
import { isPublished } from '../api/rules.js';
import { h, say, type Child, type Tag } from './dom.js';
import { phasesOf, type Phase } from './phases.js';
import { activeKey, byDeparture, nextKey, retiredKeys, type Snapshot } from './snapshot.js';
import { scaleOf, type Scale } from './scale.js';
import { formatLength, formatTime } from './time.js';
import { badge, card, due, relative, shortKid } from './widgets.js';

const MAX_BARS = 8;
/** The least distance between two dates on the axis, in percent. */
const DATE_SPACING = 11;
const LABELS = { published: 'published', signing: 'signing', verifying: 'still verifying' };

/** The keys that matter most, oldest first: the published ones, and the last that left. */
function keysToShow(snapshot: Snapshot): Key[] {
  const retired = retiredKeys(snapshot);
  const ranked = new Set([
    ...[activeKey(snapshot), nextKey(snapshot), retired[0]].filter((key) => key !== undefined),
    ...snapshot.keys.filter((key) => key.state === 'PENDING'),
    ...retired,
    ...byDeparture(snapshot.keys.filter((key) => !isPublished(key))).slice(0, 1),
  ]);
  const shown = [...ranked].slice(0, MAX_BARS);
  return snapshot.keys.filter((key) => shown.includes(key));
}

function span(scale: Scale, from: number, to: number): Record<string, string> {
  return { left: `${scale.place(from)}%`, width: `${scale.place(to) - scale.place(from)}%` };
}

/** A phase is cut at the line for now, and its wider piece has the label. */
function pieces({ kind, from, to }: Phase, scale: Scale, now: number): Child {
  const cut = Math.min(Math.max(now, from), to);
  const pastIsWider = 2 * scale.place(cut) > scale.place(from) + scale.place(to);
  const piece = (tense: string, start: number, end: number, labelled: boolean): Child =>
    start < end &&
    h(
      'div',
      {
        class: `phase ${kind} ${tense}${end === Infinity ? ' open' : ''}`,
        title: `${LABELS[kind]} from ${formatTime(from)}${to === Infinity ? '' : ` to ${formatTime(to)}`}`,
        style: span(scale, start, end),
      },
      labelled && h('span', {}, LABELS[kind]),
    );
  return [piece('past', from, cut, pastIsWider), piece('future', cut, to, !pastIsWider)];
}

function inWords(key: Key, phases: Phase[], now: number): Child {
  const signing = phases.find(({ kind }) => kind === 'signing');
  const [start, end] = [Date.parse(key.created_at), phases.at(-1)?.to ?? now];
  const when = (time: number): Child => relative(time, now);
  const soon = (time: number): Child => due(time, now);
  const signed = signing
    ? `Signed for ${formatLength(signing.to - signing.from)}`
    : key.verify_only
      ? 'Verifies only'
      : key.adopted
        ? 'Adopted'
        : 'Never signed';
  switch (key.state) {
    case 'PENDING':
      return say`Published ${when(start)}. ${signing ? say`Signs ${soon(signing.from)}` : 'Not scheduled to sign'}.`;
    case 'ACTIVE':
      return [
        `Has signed for ${formatLength(now - (signing?.from ?? now))}. `,
        signing && end < Infinity
          ? say`Stops ${soon(signing.to)}, and leaves the JWKS ${when(end)} at the earliest.`
          : 'No end is scheduled.',
      ];
    case 'RETIRED':
      return say`${signed}. Leaves the JWKS ${soon(end)}.`;
    case 'EXPIRED':
      return say`${signed}. Left the JWKS ${when(end)}.`;
    case 'REVOKED':
      return say`${signed}. Revoked ${when(end)}.`;
  }
}

function axis(scale: Scale, now: number): Tag {
  const { times } = scale;
  const stretches = times.slice(1).map((to, index) => {
    const from = times[index] ?? to;
    const length = formatLength(to - from);
    const label = h('span', { class: length.includes(' ') && 'long' }, length);
    return h('div', { class: 'stretch', style: span(scale, from, to) }, label);
  });
  // Where two dates would collide, the later one wins: the future is what an operator plans by.
  const dates: Tag[] = [];
  let taken = Infinity;
  for (const time of times.toReversed()) {
    const place = scale.place(time);
    if (time === now || taken - place < DATE_SPACING) continue;
    taken = place;
    const [day, clock] = formatTime(time).split(' ');
    dates.push(h('div', { class: 'date', style: { left: `${place}%` } }, day, h('br'), clock));
  }
  return h('div', { class: 'axis', 'aria-hidden': 'true' }, stretches, dates);
}

function legend(): Tag {
  const entry = (style: string, label: string): Tag => h('span', {}, h('i', { class: style }), label);
  const kinds = Object.entries(LABELS).map(([kind, label]) => entry(`${kind} past`, label));
  return h('div', { class: 'legend', 'aria-hidden': 'true' }, kinds, entry('future', 'scheduled'));
}

export function timeline(snapshot: Snapshot, now: number): Tag {
  const bars = keysToShow(snapshot).map((key) => ({ key, phases: phasesOf(snapshot, key, now) }));
  const scale = scaleOf([now, ...bars.flatMap(({ phases }) => phases.flatMap(({ from, to }) => [from, to]))]);
  const hidden = snapshot.keys.filter(isPublished).length - bars.filter(({ key }) => isPublished(key)).length;
  const atNow = { left: `${scale.place(now)}%` };
  const rows = bars.map(({ key, phases }) =>
    h(
      'li',
      { key: key.id, class: isPublished(key) ? undefined : 'gone' },
      h('div', { class: 'name' }, shortKid(key.kid), badge(key)),
      h(
        'div',
        { class: 'track', 'aria-hidden': 'true' },
        phases.map((phase) => pieces(phase, scale, now)),
      ),
      h('p', {}, h('span', {}, inWords(key, phases, now))),
    ),
  );
  return card(
    'Timeline',
    legend(),
    h(
      'div',
      { class: 'timeline' },
      h('div', { class: 'now', 'aria-hidden': 'true' }, h('div', { style: atNow }, h('span', {}, 'now'))),
      h('ol', {}, rows),
      axis(scale, now),
    ),
    h(
      'p',
      { class: 'hint' },
      'Not to scale: long stretches are shortened, and the axis gives their lengths. Times are UTC.',
      hidden > 0 && ` Published keys that are only in the table: ${hidden}.`,
    ),
  );
}
