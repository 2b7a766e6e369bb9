// A thread with several sessions. Each waits, for its line or for C_Sign, on a thread of Node's pool, which has no heap.
import { parentPort, type Worker } from 'node:worker_threads';
import type { Frame, FrameResult, Reply } from '../protocol.js';
import { faultOf } from './faults.js';
import { lib } from './library.js';
import { LineReader, writeLine } from './lines.js';
import { FrameRun } from './signer.js';
import { startThread } from './threads.js';

/**
 * The bindings' C_SignInit always blocks. Most modules answer it from memory. One that goes to its device would have
 * the sessions wait for each other, so after so many slow calls in a row each gets a thread of its own.
 */
const SLOW_INIT = { milliseconds: 0.25, times: 16 };
let slowInits = 0;

async function sign(frame: Frame): Promise<FrameResult> {
  const run = new FrameRun(frame);
  try {
    for (let job; (job = run.next());) {
      const [key, input] = job;
      const started = performance.now();
      key.begin(lib, run.session);
      slowInits = performance.now() - started > SLOW_INIT.milliseconds ? slowInits + 1 : 0;
      run.signatures.push(await key.finishOnPool(lib, run.session, input));
    }
    return run.result();
  } catch (error) {
    return run.result(error);
  }
}

async function answer(line: string): Promise<Reply> {
  const [operation, args] = JSON.parse(line) as ['sign', Frame] | ['ready', null];
  try {
    return { result: operation === 'sign' ? await sign(args) : null };
  } catch (error) {
    return { fault: faultOf(error) };
  }
}

async function serve(fd: number): Promise<void> {
  const reader = new LineReader(fd);
  let successor: Worker | undefined;
  let ready = false as boolean;
  let reading: ReturnType<LineReader['readOnPool']> | undefined = reader.readOnPool();
  while (reading) {
    const lines: string[] | undefined = await reading;
    if (!lines) return;
    // The next frame is read while the token signs this one.
    reading = ready && !reader.midLine ? undefined : reader.readOnPool();
    for (const line of lines) writeLine(fd, JSON.stringify(await answer(line)));
    if (slowInits >= SLOW_INIT.times)
      successor ??= startThread('own-thread').once('message', () => (ready = true));
  }
  successor?.postMessage(fd);
}

parentPort?.on('message', (fd: number) => void serve(fd));
