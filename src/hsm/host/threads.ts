import { Worker } from 'node:worker_threads';

export function die(): void {
  // process.exit would wait for threads that are stuck in the module.
  process.kill(process.pid, 'SIGKILL');
}

/** Post it the descriptor of the line that it is to answer on. A shared thread takes several. */
export function startThread(kind: 'own-thread' | 'shared-thread'): Worker {
  const options = { argv: process.argv.slice(2), resourceLimits: { maxYoungGenerationSizeMb: 2 } };
  return new Worker(new URL(`./${kind}.js`, import.meta.url), options).on('error', die);
}
