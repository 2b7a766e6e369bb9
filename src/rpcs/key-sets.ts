import { randomUUID } from 'node:crypto';
import { create, type MessageInitShape } from '@bufbuild/protobuf';
import type { Duration, FieldMask } from '@bufbuild/protobuf/wkt';
import { namedSetWarning } from '../core/callers/policy-warnings.js';
import { rfc3339 } from '../core/clock.js';
import { invalid } from '../core/errors.js';
import { createSet, deleteSet, updateSet } from '../core/keys/key-sets.js';
import { algorithmWarning, newTypeWarning } from '../core/keys/lifecycle.js';
import { checkPageRequest } from '../core/paging.js';
import { publishedKeys, type KeySet, type SetWithoutKeys } from '../core/keys/model.js';
import { keysNeededToRotate } from '../core/keys/publication.js';
import { SETTINGS, SETTING_NAMES, type SettingsChange } from '../core/keys/settings.js';
import { KeySetSchema, KeySetService, type KeySet as KeySetMessage } from '../gen/keyturn/v1/key_set_pb.js';
import type { Call } from '../admission/call.js';
import { authorOf, implement } from './rpc.js';
import type { Rpc } from '../admission/gate.js';
import type { Parts } from './parts.js';
import { changedFields, metaOf, secondsOf, toMessage } from './fields.js';

function show(set: SetWithoutKeys): MessageInitShape<typeof KeySetSchema> {
  return toMessage(KeySetSchema, { ...set, ...set.settings });
}

function changeOf(message: KeySetMessage, mask?: FieldMask): SettingsChange {
  const entries = changedFields(KeySetSchema, message, mask?.paths ?? [], SETTING_NAMES).map((name) => [
    name,
    SETTINGS[name].kind === 'duration' ? secondsOf(message[name] as Duration | undefined) : message[name],
  ]);
  return Object.fromEntries(entries) as SettingsChange;
}

export function keySetRpcs(parts: Parts): Rpc[] {
  const { store, mirror, editor } = parts;

  /** Of another replica, or a cache in front of it, the worst is assumed. */
  const servedAt = (set: KeySet, now: number): number =>
    store.shared && publishedKeys(set).length > 0 ? now : (mirror.views.get(set.id)?.servedAt ?? now);

  const warnOfSettings = (call: Call, set: KeySet, before?: KeySet): void => {
    const needed = keysNeededToRotate(set.settings);
    if (needed > set.settings.maxPublishedKeys)
      call.warn(
        `at this rotation_period and max_ttl the JWKS needs ${needed} keys, so max_published_keys will hold rotations back`,
      );
    call.warn(parts.suitability.warningFor(set, before));
  };

  return implement(KeySetService, {
    async list(request, call) {
      const paging = checkPageRequest(request, ['name', 'created_at', 'updated_at']);
      const page = await store.report(call, (reader) => reader.listSets(paging));
      return { data: page.items.map(show), meta: metaOf(paging, page, call) };
    },
    get: async ({ name }) => show(await mirror.latest(name)),
    async create({ keySet = create(KeySetSchema), reason }, call) {
      const set = await editor.addSet(authorOf(call, reason), (now) => {
        const made = createSet(randomUUID(), keySet.name, changeOf(keySet), now);
        parts.suitability.checkSettings(made);
        return made;
      });
      warnOfSettings(call, set);
      return show(set);
    },
    async update({ name, keySet = create(KeySetSchema), updateMask, reason }, call) {
      if (keySet.name && keySet.name !== name)
        throw invalid('a key set cannot be renamed, since its JWKS has the name');
      const change = changeOf(keySet, updateMask);
      const before = await mirror.latest(name);
      const set = await editor.editSet(before.id, authorOf(call, reason), (current, moment) => {
        const serving = { startedAt: editor.startedAt(moment), servedAt: servedAt(current, moment.now) };
        const next = updateSet(current, change, moment, serving);
        parts.suitability.checkSettings(next, current);
        return next;
      });
      warnOfSettings(call, set, before);
      const { algorithm } = set.settings;
      if (algorithm !== before.settings.algorithm) {
        call.warn(algorithmWarning(set, algorithm));
        call.warn(newTypeWarning(set, algorithm));
      }
      if (set.oldCacheUntil > before.oldCacheUntil) {
        const until = rfc3339(set.oldCacheUntil);
        call.warn(
          `verifiers may keep the JWKS under the old jwks_max_age until ${until}, and rotations wait for that`,
        );
      }
      return show(set);
    },
    async delete({ name, reason }, call) {
      const { id } = await mirror.latest(name);
      const clients = await store.read((reader) => reader.clients());
      await editor.editSet(id, authorOf(call, reason), deleteSet);
      call.warn(namedSetWarning(name, clients));
      return {};
    },
  });
}
