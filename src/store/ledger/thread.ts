// The ledger's thread, with connections of its own.
import { workerData } from 'node:worker_threads';
import { openBackend } from '../open.js';
import { LedgerTable } from './table.js';

const backend = await openBackend(workerData as string);
const table = new LedgerTable(backend) as Record<keyof LedgerTable, (...args: never[]) => Promise<unknown>>;

/** Only this thread has the driver's own error, which tells an outage from a fault. */
export async function run(operation: keyof LedgerTable, args: unknown[]): Promise<unknown> {
  try {
    return await table[operation](...(args as never[]));
  } catch (error) {
    const outage = backend.explain(error);
    throw outage ? Object.assign(new Error(outage.message), { code: 'OUTAGE' }) : error;
  }
}

export const close = (): Promise<void> => backend.close();
