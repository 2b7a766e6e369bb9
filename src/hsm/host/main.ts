// The host process: the only one that loads the PKCS#11 module. This thread never calls the module, so it can end
// the process even while every other thread hangs.
import { Worker } from 'node:worker_threads';
import { FIRST_FD } from '../protocol.js';

/** Lets a login under way finish: SoftHSM rewrites the token's file in place. */
const GRACE_MS = 500;

function die(): void {
  // process.exit would wait for threads that are stuck in the module.
  process.kill(process.pid, 'SIGKILL');
}

// A signal to the whole process group must not take the token from a parent that is finishing its calls.
// SIGUSR1 would open a debugger.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGUSR1']) process.on(signal, () => undefined);

let threads = Number(process.argv[2]);
for (let index = 0; index < threads; index++) {
  new Worker(new URL('./thread.js', import.meta.url), {
    workerData: FIRST_FD + index,
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  })
    .on('error', die)
    .on('exit', () => {
      if (--threads === 0) die();
    });
}

// The parent never writes here, so the end of input is the end of the parent.
process.stdin.on('close', () => setTimeout(die, GRACE_MS)).resume();
