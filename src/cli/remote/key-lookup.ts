import type { Key, KeySet } from '../../api/resources.js';
import { quote } from '../../core/text.js';
import { isUuid } from '../../core/uuid.js';
import { adminPath, Refusal, type Api } from './api.js';

export const KEYS = adminPath('signing-keys');

function unlessNotFound(error: unknown): undefined {
  if (error instanceof Refusal && error.code === 'not_found') return undefined;
  throw error;
}

export function keysIn(api: Api, keySet: string, state: Key['state']): Promise<Key[]> {
  return api.all(KEYS, { key_set: keySet, 'filter[state]': state, 'order[created_at]': 'asc' });
}

/** Looks in one set, or in all. A kid never names two keys. */
export async function keyWithKid(api: Api, kid: string, keySet?: string): Promise<Key | undefined> {
  const lookIn = async (name: string): Promise<Key | undefined> =>
    (await api.all<Key>(KEYS, { key_set: name, 'filter[kid]': kid })).find((key) => key.kid === kid);
  if (keySet !== undefined) return lookIn(keySet);
  for (const { name } of await api.all<KeySet>(adminPath('key-sets'), { 'order[created_at]': 'asc' })) {
    // The set may have been deleted since it was listed.
    const key = await lookIn(name).catch(unlessNotFound);
    if (key) return key;
  }
  return undefined;
}

/** `name` is an id or a kid. An adopted key's kid may look like an id, and even be another key's. */
export async function findKey(api: Api, name: string, keySet: string | undefined): Promise<Key> {
  const anywhere = isUuid(name)
    ? (await api.get<Key>(`${KEYS}/${name}`).catch(unlessNotFound))?.body
    : undefined;
  const byId = keySet === undefined || anywhere?.key_set === keySet ? anywhere : undefined;
  const byKid = await keyWithKid(api, name, keySet);
  if (byId && byKid && byId.id !== byKid.id) {
    throw new Error(
      `${name} is the id of one key and the kid of another; ` +
        `name the first by its kid, ${quote(byId.kid)}, or the second by its id, ${byKid.id}`,
    );
  }
  const key = byId ?? byKid;
  if (key) return key;
  const where = keySet === undefined ? 'any key set' : `key set ${quote(keySet)}`;
  throw new Error(`there is no key with the id or kid ${quote(name)} in ${where}; see keyturn keys list`);
}
