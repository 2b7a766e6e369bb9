import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import { messageOf } from '../../core/errors.js';
import { openBackend } from '../open.js';
import { LedgerTable } from './table.js';

// The ledger's thread, with connections of its own.

export type Operation = keyof LedgerTable;
/** Null ends the thread. */
export type Request = { id: number; operation: Operation; args: unknown[] } | null;
export type Reply = { id: number } & ({ result: unknown } | { message: string; outage: boolean });

const port = parentPort as MessagePort;
const backend = await openBackend(workerData as string);
const table = new LedgerTable(backend) as Record<Operation, (...args: never[]) => Promise<unknown>>;

async function serve({ id, operation, args }: NonNullable<Request>): Promise<Reply> {
  try {
    return { id, result: await table[operation](...(args as never[])) };
  } catch (error) {
    const outage = backend.explain(error);
    return { id, message: outage?.message ?? messageOf(error), outage: outage !== undefined };
  }
}

port.on('message', (request: Request) => {
  if (request) void serve(request).then((reply) => port.postMessage(reply));
  else void backend.close().finally(() => port.close());
});
