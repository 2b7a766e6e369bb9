import type { Readable } from 'node:stream';
import { KeyturnError, invalid } from '../core/errors.js';
import type { Arrival, Call } from './call.js';

export const TOO_SLOW = new KeyturnError(
  'deadline_exceeded',
  'the request did not arrive within --request-timeout',
);

const DEADLINE_PASSED = new KeyturnError('deadline_exceeded', "the call's deadline has passed");
const UNITS: Partial<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
/** Past this, Node's timers fire at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

function grpcTimeoutOf(header: string | undefined): number {
  if (header === undefined) return Infinity;
  const unit = /^\d{1,8}\D$/.test(header) ? UNITS[header.slice(-1)] : undefined;
  if (unit === undefined) throw invalid('grpc-timeout must be up to 8 digits and a unit, as in 5S');
  return Number(header.slice(0, -1)) * unit;
}

/** How long the caller will wait, in milliseconds. */
export function timeoutOf({ protocol, headers }: Arrival): number {
  if (protocol === 'grpc') return grpcTimeoutOf(headers['grpc-timeout']);
  const header = headers['connect-timeout-ms'];
  if (protocol === 'rest' || header === undefined) return Infinity;
  if (!/^\d{1,10}$/.test(header)) throw invalid('connect-timeout-ms must be up to 10 digits');
  return Number(header);
}

/** Ends the call when its time is up, and rejects then, though the work may take longer to notice. */
export function within<T>(milliseconds: number, call: Call, work: Promise<T>): Promise<T> {
  if (milliseconds > LONGEST_TIMER_MS) return work;
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      call.end(DEADLINE_PASSED);
      reject(DEADLINE_PASSED);
    }, milliseconds);
    void work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}

/** Calls back if the body has not come whole in that time. The time starts over when a body that was held back goes on. */
export function limitArrival(source: Readable, milliseconds: number, onLate: () => void): void {
  const timer = setTimeout(() => (source.isPaused() ? timer.refresh() : onLate()), milliseconds).unref();
  const stop = (): void => clearTimeout(timer);
  source
    .on('end', stop)
    .on('close', stop)
    .on('pause', () => source.once('resume', () => timer.refresh()));
}
