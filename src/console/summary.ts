import type { Key } from '../api/resources.js';
import { leastTailOf } from '../api/rules.js';
import { h, say, type Child, type Tag } from './dom.js';
import { activeKey, handoverAt, nextKey, readyAt, retiredKeys, type Snapshot } from './snapshot.js';
import { formatLength, formatSetting, timeOf } from './time.js';
import { absolute, due, shortKid } from './widgets.js';

/** A rotation that is due takes a moment. Past this, something holds it up. */
const LATE_MS = 5000;

interface Answer {
  key?: Key;
  headline: Child;
  detail: Child;
  alarm?: boolean;
}

function signsNow(snapshot: Snapshot, now: number): Answer {
  const key = activeKey(snapshot);
  if (!key) return { headline: 'No key', detail: 'Sign fails until a key is activated.', alarm: true };
  const since = timeOf(key.activated_at) ?? now;
  return { key, headline: `${formatLength(now - since)} so far`, detail: say`since ${absolute(since)}` };
}

function signsNext(snapshot: Snapshot, now: number): Answer {
  const key = nextKey(snapshot);
  if (!key) {
    const detail = `Rotate publishes a key, which signs ${formatSetting(snapshot.set.publish_delay)} later.`;
    return { headline: 'No key is waiting', detail };
  }
  const at = timeOf(key.activate_at);
  if (at === undefined) {
    const ready =
      readyAt(key) <= now
        ? 'Verifiers have it, so it is safe to activate.'
        : say`Safe to activate ${due(readyAt(key), now)}.`;
    return { key, headline: 'not scheduled', detail: ready };
  }
  if (snapshot.readAt - at > LATE_MS) {
    return {
      key,
      headline: `${formatLength(now - at)} late`,
      detail: say`was due at ${absolute(at)}`,
      alarm: true,
    };
  }
  return { key, headline: due(at, now), detail: say`at ${absolute(at)}` };
}

function leavesNext(snapshot: Snapshot, now: number): Answer {
  const retired = retiredKeys(snapshot);
  const [first, active, handover] = [retired.at(-1), activeKey(snapshot), handoverAt(snapshot, now)];
  if (first) {
    const at = timeOf(first.published_until) ?? now;
    return {
      key: first,
      headline: due(at, now),
      detail: say`at ${absolute(at)}${retired.length > 1 && `, the first of ${retired.length}`}`,
    };
  }
  const tail = leastTailOf(snapshot.set);
  if (!active || handover === undefined) {
    return {
      headline: 'No key is leaving',
      detail: `A key stays ${formatLength(tail)} after it has signed.`,
    };
  }
  const at = handover + tail;
  return { key: active, headline: due(at, now), detail: say`not before ${absolute(at)}` };
}

function tile(title: string, style: string, { key, headline, detail, alarm }: Answer): Tag {
  return h(
    'section',
    { class: `tile ${alarm ? 'bad' : key ? style : ''}`, 'aria-label': title },
    h('h2', {}, title),
    h('p', { class: 'headline' }, key && [shortKid(key.kid), ' '], h('span', {}, headline)),
    h('p', { class: 'hint' }, detail),
  );
}

/** The three things that an operator comes to see. */
export function summary(snapshot: Snapshot, now: number): Tag {
  return h(
    'div',
    { class: 'tiles' },
    tile('Signs now', 'signing', signsNow(snapshot, now)),
    tile('Signs next', 'published', signsNext(snapshot, now)),
    tile('Leaves the JWKS', 'verifying', leavesNext(snapshot, now)),
  );
}
