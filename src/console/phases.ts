import type { Key } from '../api/resources.js';
import { leastTailOf } from '../api/rules.js';
import { handoverAt, type Snapshot } from './snapshot.js';
import { timeOf } from './time.js';

export interface Phase {
  kind: 'published' | 'signing' | 'verifying';
  from: number;
  /** Infinity while no end is scheduled. */
  to: number;
}

/** A key's life so far, and as far as it is scheduled. */
export function phasesOf(snapshot: Snapshot, key: Key, now: number): Phase[] {
  const handover = handoverAt(snapshot, now);
  let [signs, stops, leaves] = [key.activated_at, key.retired_at, key.published_until].map(timeOf);
  if (key.state === 'PENDING' && key.activate_at) signs = handover;
  if (key.state === 'ACTIVE' && handover !== undefined) {
    [stops, leaves] = [handover, handover + leastTailOf(snapshot.set)];
  }
  const end = leaves ?? Infinity;
  // A key that was adopted as retired has stopped without ever starting.
  const phases: Phase[] = [
    { kind: 'published', from: Date.parse(key.created_at), to: signs ?? stops ?? end },
    { kind: 'signing', from: signs ?? end, to: stops ?? end },
    { kind: 'verifying', from: stops ?? end, to: end },
  ];
  return phases.filter(({ from, to }) => from < to);
}
