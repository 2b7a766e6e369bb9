import type { HsmOptions } from '../hsm/options.js';

/** How many entries of one batch wait at a time: enough to keep every session busy, not enough to fill the queue. */
export function windowFor({ sessions, maxQueue }: HsmOptions): number {
  return Math.min(Math.max(64, 2 * sessions), Math.ceil(maxQueue / 2));
}

/** The same for all batches of one client. Its other batches wait, with nothing parsed and nothing signed. */
export function clientWindowFor(options: HsmOptions): number {
  return Math.min(8 * windowFor(options), Math.ceil(options.maxQueue / 2));
}

/** Works through the items in their order, at most `window` at a time. */
export async function inWindow<Item>(
  items: Item[],
  window: number,
  work: (item: Item) => Promise<void>,
): Promise<void> {
  const queue = items.values();
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await (items.length === 1
    ? worker()
    : Promise.all(Array.from({ length: Math.min(window, items.length) }, worker)));
}
