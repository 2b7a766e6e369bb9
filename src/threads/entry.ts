// What every thread runs. It loads the module that its argument names, and answers calls to that module's functions.
import { parentPort, type MessagePort } from 'node:worker_threads';
import { messageOf, systemCodeOf } from '../core/errors.js';

/** Null ends the thread. */
export type Request = { id: number; name: string; args: unknown[] } | null;
/** An error travels in parts, since one that is posted whole loses its code. */
export type Reply = { id: number } & ({ result: unknown } | { message: string; code: string | undefined });

type Functions = Record<string, (...args: unknown[]) => unknown>;

const port = parentPort as MessagePort;
const functions = (await import(process.argv[2] as string)) as Functions;

async function answer({ id, name, args }: NonNullable<Request>): Promise<void> {
  try {
    port.postMessage({ id, result: await functions[name]?.(...args) } satisfies Reply);
  } catch (error) {
    port.postMessage({ id, message: messageOf(error), code: systemCodeOf(error) } satisfies Reply);
  }
}

async function end(): Promise<void> {
  await functions.close?.();
  port.close();
}

port.on('message', (request: Request) => void (request ? answer(request) : end()));
