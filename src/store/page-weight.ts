import type { Client } from '../core/callers/clients.js';
import type { ClientRow } from './schema.js';

// A page is encoded on the serving thread in one piece, so it is bounded by its weight as well as by its entries.

/** About its bytes. Under the 4 MiB that a gRPC client takes by default, with room for what every entry has. */
const PAGE_WEIGHT = 3_000_000;
/** A value of free-form JSON takes as long to encode as this many bytes of text. */
const VALUE_WEIGHT = 60;

/** Counts punctuation within strings too, which errs on the heavy side. */
function weightOfValues(json: string): number {
  return VALUE_WEIGHT * (json.length - json.replace(/[,[{]/g, '').length);
}

export function weightOfJson(json: string): number {
  return Buffer.byteLength(json) + weightOfValues(json);
}

/** Of a policy, only the fixed claims are free-form. */
export function weightOfClient({ policy, newerPolicy }: ClientRow, client: Client): number {
  const fixedClaims = JSON.stringify(client.policy?.fixedClaims ?? {});
  return Buffer.byteLength(policy ?? '') + Buffer.byteLength(newerPolicy ?? '') + weightOfValues(fixedClaims);
}

function sum(weights: number[]): number {
  return weights.reduce((total, weight) => total + weight, 0);
}

/**
 * For entries that cannot be abridged, such as a client that an update may send back. All the list's pages get shorter,
 * by halves, so that an edit between two requests seldom moves them.
 */
export function perPageFor(weights: number[], asked: number): number {
  const heaviest = weights.toSorted((a, b) => b - a);
  let count = asked;
  while (count > 1 && sum(heaviest.slice(0, count)) > PAGE_WEIGHT) count >>= 1;
  return count;
}

/** All but the heaviest entries that make a page too heavy. */
export function lightest<Entry>(entries: Entry[], weigh: (entry: Entry) => number): Entry[] {
  const weighed = entries.map((entry) => ({ entry, weight: weigh(entry) }));
  let total = 0;
  return weighed
    .sort((a, b) => a.weight - b.weight)
    .filter(({ weight }) => (total += weight) <= PAGE_WEIGHT)
    .map(({ entry }) => entry);
}
