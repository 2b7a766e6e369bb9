import type { Client } from './callers/clients.js';
import { policyEdit } from './callers/policy-edit.js';
import { rfc3339, type Moment } from './clock.js';
import { invalid } from './errors.js';
import { sameJson, type Json, type JsonObject } from './json.js';
import { keyIn, type Key, type KeySet } from './keys/model.js';
import { DURATION_SETTINGS, type Settings } from './keys/settings.js';
import { quote, snakeCase } from './text.js';
import { isEarly, isWaiting, readyAt } from './keys/publication.js';
import { nextActivation } from './keys/timing.js';

// Events are derived from what a transaction changed, so no change can forget its event.

/** Who made a change, and why. */
export interface Author {
  actor: string;
  reason: string | null;
  requestId: string | null;
  /** For the log alone. */
  traceparent?: string | undefined;
  /** Throws unless the caller may still make the change. Keyturn's own changes have none. */
  confirm?: () => void;
  /** Tells the caller what the change may cost. Without a message it does nothing. */
  warn?: (message: string | undefined) => void;
}

const ACTIONS = [
  'key.created',
  'key.adopted',
  'key.published',
  'key.csr_created',
  'key.certificate_set',
  'key.scheduled',
  'key.unscheduled',
  'key.postponed',
  'key.activated',
  'key.retired',
  'key.extended',
  'key.expired',
  'key.revoked',
  'key.destroyed',
  'key_set.created',
  'key_set.updated',
  'key_set.deleted',
  'client.created',
  'client.updated',
  'client.credential_replaced',
  'client.deleted',
  'jwts.revoked',
] as const;
type Action = (typeof ACTIONS)[number];

/** A search for a misspelt action would read as proof that nothing happened. */
export function checkAction(text: string): Action {
  const action = ACTIONS.find((known) => known === text);
  if (action) return action;
  throw invalid(`action ${quote(text)} is unknown; use one of ${ACTIONS.join(', ')}`);
}

export interface Change {
  action: Action;
  target: string;
  keySet: string | null;
  details: JsonObject;
}

export interface AuditEvent extends Pick<Author, 'actor' | 'reason' | 'requestId'>, Omit<Change, 'action'> {
  /** A newer replica may have written one that is not known here. */
  action: string;
  id: number;
  createdAt: number;
}

export function systemAuthor(
  name: 'scheduler' | 'init' | 'dev' | 'recover',
  reason: string | null = null,
): Author {
  return { actor: `keyturn:${name}`, reason, requestId: null };
}

/** Names and durations as the API writes them. */
function spelt<T extends object>(fields: T, durations: readonly (keyof T)[] = []): JsonObject {
  return Object.fromEntries(
    Object.entries(fields).map(([name, value]: [string, Json]) => {
      const isDuration = typeof value === 'number' && durations.some((each) => each === name);
      return [snakeCase(name), isDuration ? `${value}s` : value];
    }),
  );
}

function differences(before: JsonObject, after: JsonObject): JsonObject {
  const changed = Object.entries(after).filter(([name, value]) => !sameJson(before[name], value));
  return Object.fromEntries(changed.map(([name, to]) => [name, { from: before[name] ?? null, to }]));
}

function setChanges(before: KeySet | undefined, set: KeySet): [Action, JsonObject][] {
  const shown = (settings: Settings): JsonObject => spelt(settings, DURATION_SETTINGS);
  if (!before) return [['key_set.created', shown(set.settings)]];
  if (set.deletedAt !== before.deletedAt) return [['key_set.deleted', {}]];
  if (set.settings === before.settings) return [];
  return [['key_set.updated', differences(shown(before.settings), shown(set.settings))]];
}

function keyChanges(before: KeySet, after: KeySet, key: Key, moment: Moment): [Action, JsonObject][] {
  const old = keyIn(before, key.id);
  const until = { published_until: rfc3339(key.publishedUntil ?? 0) };
  const events: [Action, JsonObject][] = [];
  if (!old) {
    const { algorithm, objectId } = key;
    if (key.verifyOnly) events.push(['key.published', { algorithm, thumbprint: key.thumbprint }]);
    else events.push([key.adopted ? 'key.adopted' : 'key.created', { algorithm, object_id: objectId }]);
  }
  if (key.certificate && key.certificate !== old?.certificate) {
    const { members, notAfter } = key.certificate;
    events.push(['key.certificate_set', { 'x5t#S256': members['x5t#S256'], expires_at: rfc3339(notAfter) }]);
  }
  if (key.state !== 'pending' && key.state !== old?.state) {
    if (key.state === 'active')
      events.push(['key.activated', { early: isEarly(before, old ?? key, moment) }]);
    else events.push([`key.${key.state}`, key.state === 'retired' ? until : {}]);
  } else if (key.requestedAt !== (old?.requestedAt ?? null)) {
    const at = key.requestedAt === null ? undefined : nextActivation(after, moment)?.at;
    events.push(at === undefined ? ['key.unscheduled', {}] : ['key.scheduled', { activate_at: rfc3339(at) }]);
  } else if (old && key.publishedUntil !== old.publishedUntil) {
    events.push(['key.extended', until]);
  }
  if (old && key.servedSince !== old.servedSince && isWaiting(after, key, moment)) {
    events.push(['key.postponed', { ready_at: rfc3339(readyAt(after, key, moment)) }]);
  }
  if (old && key.destroyedAt !== old.destroyedAt) events.push(['key.destroyed', {}]);
  return events;
}

export function keySetChanges(before: KeySet | undefined, after: KeySet, moment: Moment): Change[] {
  const keySet = after.name;
  const untouched = new Set(before?.keys);
  return [
    ...setChanges(before, after).map(([action, details]) => ({ action, target: keySet, keySet, details })),
    ...after.keys
      .filter((key) => !untouched.has(key))
      .flatMap((key) =>
        keyChanges(before ?? { ...after, keys: [] }, after, key, moment).map(([action, details]) => ({
          action,
          target: key.id,
          keySet,
          details: { kid: key.kid, ...details },
        })),
      ),
  ];
}

function shownOf({ name, scopes, policy, expiresAt, certificateName, identity }: Client): JsonObject {
  return spelt({
    name,
    scopes,
    policy: policy && spelt(policy, ['maxTtl']),
    expiresAt: expiresAt && rfc3339(expiresAt),
    certificateName,
    identity,
  });
}

/** `before` is absent for a new client, `after` for a deleted one. */
export function clientChanges(before: Client | undefined, after: Client | undefined): Change[] {
  const event = (action: Action, client: Client, details: JsonObject): Change => ({
    action,
    target: client.id,
    keySet: null,
    details: { client: client.name, ...details },
  });
  if (!after) return before ? [event('client.deleted', before, {})] : [];
  if (!before) return [event('client.created', after, shownOf(after))];
  const events: Change[] = [];
  const [was, is] = [shownOf(before), shownOf(after)];
  const changed = differences(was, is);
  if (changed.policy)
    changed.policy = policyEdit(was.policy as JsonObject | null, is.policy as JsonObject | null);
  if (Object.keys(changed).length > 0) events.push(event('client.updated', after, changed));
  if (after.credentialHash !== before.credentialHash) {
    const overlapEnd = after.previousExpiresAt && rfc3339(after.previousExpiresAt);
    events.push(event('client.credential_replaced', after, { previous_token_expires_at: overlapEnd }));
  }
  return events;
}
