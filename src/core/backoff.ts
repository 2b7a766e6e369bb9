/** The pause, in milliseconds, after `failures` failures in a row: none, then `first`, doubling up to `longest`. */
export function backoff(failures: number, first: number, longest: number): number {
  return failures === 0 ? 0 : Math.min(first * 2 ** (failures - 1), longest);
}
