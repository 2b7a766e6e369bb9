import { publishedKeys, type Key } from '../core/keys/model.js';
import { successor } from '../core/keys/timing.js';
import type { SetView } from '../state/set-view.js';
import type { TokenParts } from './intents.js';

/** Tells the token which keys must be ready to sign. */
export class NeededKeys {
  /** The ids of keys that Activate did not find in this replica's token. */
  private readonly sought = new Set<string>();
  private readonly bySet = new Map<string, Key[]>();

  constructor(private readonly parts: TokenParts) {
    parts.mirror.on('sets', (changed) => this.update(changed));
  }

  /** Has the token searched for the key, for as long as it is published. */
  lookFor(id: string): void {
    this.sought.add(id);
    this.update(this.parts.mirror.liveViews());
  }

  /** The token goes through the whole list each time, so it is told only if that has changed. */
  private update(changed: SetView[]): void {
    const idsOf = (keys: Key[] = []): string => keys.map(({ id }) => id).join();
    let differs = false;
    for (const { set } of changed) {
      const keys = this.neededIn(this.parts.mirror.views.get(set.id));
      differs ||= idsOf(keys) !== idsOf(this.bySet.get(set.id));
      this.bySet.set(set.id, keys);
    }
    if (differs) this.parts.hsm.need([...this.bySet.values()].flat());
  }

  /** A replica's token may show another's keys late, so it looks for each one that is waiting to sign. */
  private neededIn(view: SetView | undefined): Key[] {
    if (!view) return [];
    const waiting = this.parts.store.shared
      ? publishedKeys(view.set).filter(
          ({ id, state }) => state === 'pending' || (state === 'retired' && this.sought.has(id)),
        )
      : successor(view.set);
    return [view.active ?? [], waiting ?? []].flat();
  }
}
