import { publishedKeys, type KeySet, type Ring } from '../keys/ring.js';
import { quoteSome } from '../text.js';
import type { Selection } from './entry.js';

function effectWithoutRow({ jti, client }: Selection): string {
  if (client)
    return 'only the JWTs that it recorded earlier are withdrawn, as no other is known by its client';
  return jti === undefined
    ? 'its JWTs without a row are not counted, and are withdrawn unless their iat is later than this call'
    : 'a JWT without a row is withdrawn, but not counted';
}

/** What a revocation does in the sets that do not record. */
export function unrecordedWarnings(selection: Selection, rings: Ring[]): string[] {
  const { keySet } = selection;
  const sets = rings
    .filter((ring) => (keySet === undefined ? publishedKeys(ring).length > 0 : ring.set.name === keySet))
    .map(({ set }) => set)
    .filter(({ settings }) => !settings.recordJwts);
  const say = (some: KeySet[], effect: string): string[] =>
    some.length > 0
      ? [`record_jwts is off in key set ${quoteSome(some.map(({ name }) => name))}${effect}`]
      : [];
  return [
    ...say(
      sets.filter(({ graces }) => !graces),
      ' and has never been on, so this has no effect there unless it is turned on',
    ),
    ...say(
      sets.filter(({ graces }) => graces),
      `, so ${effectWithoutRow(selection)}`,
    ),
  ];
}
