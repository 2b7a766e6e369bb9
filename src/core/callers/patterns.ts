import { invalid } from '../errors.js';
import { memoize } from '../memoize.js';
import { checkName, quote } from '../text.js';

// The lists of a policy: each entry matches exactly or, with a trailing *, by prefix.

interface Index {
  exact: Set<string>;
  /** Sorted, and none starts with another. So only the last one that sorts before a value can match it. */
  prefixes: string[];
}

const MAX_PATTERNS = 1000;

const indexOf = memoize((patterns: readonly string[]): Index => {
  const prefixes: string[] = [];
  const stems = patterns.flatMap((pattern) => (pattern.endsWith('*') ? pattern.slice(0, -1) : []));
  for (const prefix of stems.sort()) {
    const last = prefixes.at(-1);
    if (last === undefined || !prefix.startsWith(last)) prefixes.push(prefix);
  }
  return { exact: new Set(patterns), prefixes };
});

/** Takes about as long for a thousand patterns as for one. */
export function matches(patterns: readonly string[], value: string): boolean {
  const { exact, prefixes } = indexOf(patterns);
  let [low, high] = [0, prefixes.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((prefixes[middle] as string) <= value) low = middle + 1;
    else high = middle;
  }
  return (low > 0 && value.startsWith(prefixes[low - 1] as string)) || exact.has(value);
}

export function checkPatterns(field: string, patterns: readonly string[]): void {
  if (patterns.length > MAX_PATTERNS) throw invalid(`${field} has more than ${MAX_PATTERNS} entries`);
  for (const pattern of patterns) {
    if (checkName(`an entry of ${field}`, pattern, 1024).slice(0, -1).includes('*')) {
      throw invalid(
        `${field} entry ${quote(pattern)} has a * before its end; only a trailing * is a wildcard`,
      );
    }
  }
}
