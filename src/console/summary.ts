import type { Key } from '../api/resources.js';
import { leastTailOf } from '../api/rules.js';
import { h, say, type Child, type Tag } from './dom.js';
import { activeKey, handoverAt, nextKey, readyAt, retiredKeys, type Ring } from './ring.js';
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

function signsNow(ring: Ring, now: number): Answer {
  const key = activeKey(ring);
  if (!key) return { headline: 'No key', detail: 'Sign fails until a key is activated.', alarm: true };
  const since = timeOf(key.activated_at) ?? now;
  return { key, headline: `${formatLength(now - since)} so far`, detail: say`since ${absolute(since)}` };
}

function signsNext(ring: Ring, now: number): Answer {
  const key = nextKey(ring);
  if (!key) {
    const detail = `Rotate publishes a key, which signs ${formatSetting(ring.set.publish_delay)} later.`;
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
  if (ring.readAt - at > LATE_MS) {
    return {
      key,
      headline: `${formatLength(now - at)} late`,
      detail: say`was due at ${absolute(at)}`,
      alarm: true,
    };
  }
  return { key, headline: due(at, now), detail: say`at ${absolute(at)}` };
}

function leavesNext(ring: Ring, now: number): Answer {
  const retired = retiredKeys(ring);
  const [first, active, handover] = [retired.at(-1), activeKey(ring), handoverAt(ring, now)];
  if (first) {
    const at = timeOf(first.published_until) ?? now;
    return {
      key: first,
      headline: due(at, now),
      detail: say`at ${absolute(at)}${retired.length > 1 && `, the first of ${retired.length}`}`,
    };
  }
  const tail = leastTailOf(ring.set);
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
export function summary(ring: Ring, now: number): Tag {
  return h(
    'div',
    { class: 'tiles' },
    tile('Signs now', 'signing', signsNow(ring, now)),
    tile('Signs next', 'published', signsNext(ring, now)),
    tile('Leaves the JWKS', 'verifying', leavesNext(ring, now)),
  );
}
