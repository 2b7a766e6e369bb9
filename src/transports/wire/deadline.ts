import { invalid } from '../../core/errors.js';
import { DEADLINE_PASSED, type ServerCall } from '../../rpcs/call.js';

const UNITS: Partial<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };
/** Past this, Node's timers fire at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A `grpc-timeout` in milliseconds. */
export function grpcTimeoutOf(header: string | undefined): number {
  if (header === undefined) return Infinity;
  const unit = /^\d{1,8}\D$/.test(header) ? UNITS[header.slice(-1)] : undefined;
  if (unit === undefined) throw invalid('grpc-timeout must be up to 8 digits and a unit, as in 5S');
  return Number(header.slice(0, -1)) * unit;
}

export function connectTimeoutOf(header: string | undefined): number {
  if (header === undefined) return Infinity;
  if (!/^\d{1,10}$/.test(header)) throw invalid('connect-timeout-ms must be up to 10 digits');
  return Number(header);
}

/** Ends the call when its time is up, and rejects then, though the work may take longer to notice. */
export function within<T>(milliseconds: number, call: ServerCall, work: Promise<T>): Promise<T> {
  if (milliseconds > LONGEST_TIMER_MS) return work;
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      call.end(DEADLINE_PASSED);
      reject(DEADLINE_PASSED);
    }, milliseconds);
    void work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}
