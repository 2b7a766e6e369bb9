import type { StateParts } from '../../state/parts.js';

/** Each is looked up again at every change, and an issuer may bring a new one every few hours. */
export const MOST_FOREIGN = 32;

/** Tells by thumbprint the keys that Keyturn can or could sign with, in any set and state, from other issuers'. */
export class OwnKeys {
  private readonly own = new Set<string>();
  /** The latest keys that have signed a caller's JWT, and that were not Keyturn's then. */
  private readonly foreign = new Set<string>();
  private readonly lookups = new Map<string, Promise<void>>();

  constructor(private readonly parts: Pick<StateParts, 'store' | 'mirror'>) {
    const { mirror } = parts;
    // An issuer's key becomes Keyturn's when it is adopted.
    mirror.on('sets', () => {
      if (this.foreign.size + this.lookups.size === 0) return;
      for (const { set } of mirror.views.values())
        for (const key of set.keys) if (!key.verifyOnly) this.own.add(key.thumbprint);
      // One that was adopted and revoked between two readings never shows in the mirror.
      for (const print of this.foreign) this.lookUp(print).catch(() => undefined);
    });
  }

  /** Asks the store about a key that has not been met before. */
  async meet(print: string): Promise<void> {
    if (!this.foreign.has(print) && !this.own.has(print)) await this.lookUp(print);
  }

  /** For a key that has been met. */
  has(print: string): boolean {
    return this.own.has(print);
  }

  private lookUp(print: string): Promise<void> {
    const lookup =
      this.lookups.get(print) ??
      this.parts.store
        .read((reader) => reader.key('thumbprint', print))
        .then((found) => {
          (found?.key.verifyOnly === false ? this.own : this.foreign).add(print);
          for (const old of [...this.foreign].slice(0, -MOST_FOREIGN)) this.foreign.delete(old);
        })
        .finally(() => this.lookups.delete(print));
    this.lookups.set(print, lookup);
    return lookup;
  }
}
