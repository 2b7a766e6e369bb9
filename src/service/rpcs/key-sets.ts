import { randomUUID } from 'node:crypto';
import { create, type MessageInitShape } from '@bufbuild/protobuf';
import type { FieldMask } from '@bufbuild/protobuf/wkt';
import { rfc3339 } from '../../core/clock.js';
import { invalid } from '../../core/errors.js';
import { createSet, deleteSet, updateSet } from '../../core/key-sets.js';
import { algorithmWarning } from '../../core/lifecycle.js';
import { checkPageRequest, pageMeta } from '../../core/paging.js';
import { publishedKeys, type KeySet, type Ring } from '../../core/ring.js';
import {
  DEFAULT_SETTINGS,
  DURATION_SETTINGS,
  discoveryWarning,
  keysNeededToRotate,
  type Settings,
  type SettingsChange,
} from '../../core/settings.js';
import {
  KeySetSchema,
  KeySetService,
  type KeySet as KeySetMessage,
} from '../../gen/keyturn/v1/key_set_pb.js';
import { authorOf, implement, type Call, type Rpc } from '../rpc.js';
import type { Service } from '../service.js';
import { changedFields, secondsOf, toDuration, toTimestamp } from './fields.js';

const SETTINGS = Object.keys(DEFAULT_SETTINGS) as (keyof Settings)[];

function show({ name, settings, createdAt, updatedAt }: KeySet): MessageInitShape<typeof KeySetSchema> {
  const { algorithm, rsaBits, issuer, strictActivation, maxPublishedKeys } = settings;
  return {
    name,
    algorithm,
    rsaBits,
    issuer: issuer ?? undefined,
    ...Object.fromEntries(DURATION_SETTINGS.map((setting) => [setting, toDuration(settings[setting])])),
    strictActivation,
    maxPublishedKeys,
    createdAt: toTimestamp(createdAt),
    updatedAt: toTimestamp(updatedAt),
  };
}

function changeOf(message: KeySetMessage, mask?: FieldMask): SettingsChange {
  const entries = changedFields(KeySetSchema, message, mask?.paths ?? [], SETTINGS).map((name) => {
    const given = message[name];
    const value = typeof given === 'object' ? secondsOf(given) : given;
    return [name, name === 'rotationPeriod' && value === 0 ? undefined : value];
  });
  return Object.fromEntries(entries) as SettingsChange;
}

function warnOfRoom({ settings }: KeySet, call: Call): void {
  const needed = keysNeededToRotate(settings);
  if (needed <= settings.maxPublishedKeys) return;
  call.warn(
    `at this rotation_period and max_ttl the JWKS needs ${needed} keys, so max_published_keys will hold rotations back`,
  );
}

function warnOfDiscovery({ name, settings }: KeySet, call: Call): void {
  const warning = discoveryWarning(name, settings);
  if (warning) call.warn(warning);
}

export function keySetRpcs(service: Service): Rpc[] {
  const { store, keyring, editor } = service;

  /** Of another replica, or a cache in front of it, the worst is assumed. */
  const servedAt = (ring: Ring, now: number): number =>
    store.shared && publishedKeys(ring).length > 0 ? now : (keyring.views.get(ring.set.id)?.servedAt ?? now);

  return implement(KeySetService, {
    async list(request) {
      const paging = checkPageRequest(request, ['name', 'created_at', 'updated_at']);
      const page = await store.read((reader) => reader.listSets(paging));
      return { data: page.items.map(show), meta: pageMeta(paging, page) };
    },
    get: async ({ name }) => show((await keyring.latest(name)).set),
    async create({ keySet = create(KeySetSchema), reason }, call) {
      const { set } = await editor.addRing(authorOf(call, reason), (now) => {
        const ring = createSet(randomUUID(), keySet.name, changeOf(keySet), now);
        service.checkSettings(ring.set);
        return ring;
      });
      warnOfRoom(set, call);
      warnOfDiscovery(set, call);
      return show(set);
    },
    async update({ name, keySet = create(KeySetSchema), updateMask, reason }, call) {
      if (keySet.name && keySet.name !== name)
        throw invalid('a key set cannot be renamed, since its JWKS has the name');
      const change = changeOf(keySet, updateMask);
      const before = (await keyring.latest(name)).set;
      const updated = await editor.editRing(before.id, authorOf(call, reason), (ring, moment) => {
        const next = updateSet(ring, change, moment, servedAt(ring, moment.now));
        service.checkSettings(next.set, ring.set);
        return next;
      });
      const { set } = updated;
      warnOfRoom(set, call);
      const { algorithm, issuer } = set.settings;
      if (issuer !== before.settings.issuer) warnOfDiscovery(set, call);
      const warning = algorithm !== before.settings.algorithm && algorithmWarning(updated, algorithm);
      if (warning) call.warn(warning);
      if (set.oldCacheUntil > before.oldCacheUntil) {
        const until = rfc3339(set.oldCacheUntil);
        call.warn(
          `verifiers may keep the JWKS under the old jwks_max_age until ${until}, and rotations wait for that`,
        );
      }
      return show(set);
    },
    async delete({ name, reason }, call) {
      await editor.editRing((await keyring.latest(name)).set.id, authorOf(call, reason), deleteSet);
      return {};
    },
  });
}
