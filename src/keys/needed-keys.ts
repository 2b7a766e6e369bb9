import { publishedKeys, type Key, type KeySet } from '../core/keys/model.js';
import { successor } from '../core/keys/timing.js';
import type { Hsm } from '../hsm/hsm.js';
import type { Mirror } from '../state/mirror.js';

/** Tells the token which keys must be ready to sign. */
export class NeededKeys {
  /** The ids of keys that Activate did not find in this replica's token. */
  private readonly sought = new Set<string>();

  constructor(
    private readonly mirror: Mirror,
    private readonly hsm: Hsm,
    private readonly hasReplicas: boolean,
  ) {
    mirror.onChange(() => this.update());
  }

  /** Has the token searched for the key, for as long as it is published. */
  lookFor(id: string): void {
    this.sought.add(id);
    this.update();
  }

  /** A replica's token may show another's keys late, so it looks for each one that is waiting to sign. */
  private update(): void {
    const waiting = (set: KeySet): Key | Key[] =>
      this.hasReplicas
        ? publishedKeys(set).filter(
            ({ id, state }) => state === 'pending' || (state === 'retired' && this.sought.has(id)),
          )
        : (successor(set) ?? []);
    this.hsm.need(this.mirror.liveViews().flatMap(({ set, active }) => [active ?? [], waiting(set)].flat()));
  }
}
