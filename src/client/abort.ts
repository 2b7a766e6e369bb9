import { KeyturnError } from './error.js';

/** Node warns of a leak from the eleventh listener on a signal, so all calls that share one have a single listener. */
const watchers = new WeakMap<AbortSignal, Set<() => void>>();

function notify(this: AbortSignal): void {
  for (const watcher of watchers.get(this) ?? []) watcher();
}

/** Runs `watcher` when the signal aborts, unless the function that it returns has been called. */
export function onAbort(signal: AbortSignal | undefined, watcher: () => void): () => void {
  if (!signal) return () => undefined;
  const all = watchers.get(signal) ?? new Set();
  if (all.size === 0) signal.addEventListener('abort', notify);
  watchers.set(signal, all.add(watcher));
  return () => {
    if (all.delete(watcher) && all.size === 0) signal.removeEventListener('abort', notify);
  };
}

export function aborted(): KeyturnError {
  return new KeyturnError('canceled', 'the call was aborted');
}
