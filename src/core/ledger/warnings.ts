import { publishedKeys, type KeySet } from '../keys/model.js';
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
export function unrecordedWarnings(selection: Selection, all: KeySet[]): string[] {
  const { keySet } = selection;
  const sets = all
    .filter((set) => (keySet === undefined ? publishedKeys(set).length > 0 : set.name === keySet))
    .filter(({ settings }) => !settings.recordJwts);
  const say = (hasRecorded: boolean, effect: string): string[] => {
    const names = sets
      .filter((set) => (set.recordingStarts !== null) === hasRecorded)
      .map(({ name }) => name);
    return names.length > 0 ? [`record_jwts is off in key set ${quoteSome(names)}${effect}`] : [];
  };
  return [
    ...say(false, ' and has never been on, so this has no effect there unless it is turned on'),
    ...say(true, `, so ${effectWithoutRow(selection)}`),
  ];
}
