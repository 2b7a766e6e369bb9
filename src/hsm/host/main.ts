// The host process: the only one that loads the PKCS#11 module and reads the PIN file. It answers its parent alone,
// knows no caller and no database, and imports only hsm and core.
// This thread never calls the module, so it can end the process even while every other thread hangs.
import { availableParallelism } from 'node:os';
import type { Worker } from 'node:worker_threads';
import { FIRST_FD } from '../protocol.js';
import { die, startThread } from './threads.js';

/** Lets a login under way finish: SoftHSM rewrites the token's file in place. */
const LOGIN_WAIT_MS = 500;
const MOST_SESSIONS_A_THREAD = 16;

// A signal to the whole process group must not take the token from a parent that is finishing its calls.
// SIGUSR1 would open a debugger.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGUSR1']) process.on(signal, () => undefined);

startThread('own-thread').on('exit', die).postMessage(FIRST_FD);

// A thread's heap costs 8 MB. So it starts at its first use, and sessions that outnumber the cores share threads.
const signers = Number(process.argv[2]) - 1;
const size = Math.max(Math.min(availableParallelism(), 8), Math.ceil(signers / MOST_SESSIONS_A_THREAD));
const threads: Worker[] = [];

// The parent writes a session's number as one byte. The end of input is the end of the parent.
process.stdin
  .on('data', (numbers: Buffer) => {
    for (const session of numbers) {
      const thread = (threads[session % size] ??= startThread(
        signers > size ? 'shared-thread' : 'own-thread',
      ));
      thread.postMessage(FIRST_FD + session);
    }
  })
  .on('close', () => setTimeout(die, LOGIN_WAIT_MS));
