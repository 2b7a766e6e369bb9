import { onAbort } from './abort.js';
import { KeyturnError } from './error.js';

const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;

/** Ends early if the signal aborts. */
function sleep(milliseconds: number, signal: AbortSignal | undefined): Promise<void> {
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      ignoreAbort();
      resolve();
    };
    const timer = setTimeout(wake, milliseconds);
    const ignoreAbort = onAbort(signal, wake);
    if (signal?.aborted) wake();
  });
}

/** Repeats `attempt` while it fails with `unavailable` and the deadline, by `performance.now()`, leaves time. */
export async function retry<Result>(
  attempt: () => Promise<Result>,
  deadline: number,
  signal: AbortSignal | undefined,
): Promise<Result> {
  let earlier: KeyturnError | undefined;
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof KeyturnError)) throw error;
      // The earlier failure names the cause; the deadline only cut its retry short.
      if (error.code === 'deadline_exceeded') throw earlier ?? error;
      // At random, so that callers who failed together do not return together.
      const wait = pause * (0.5 + Math.random() / 2);
      if (error.code !== 'unavailable' || performance.now() + wait >= deadline) throw error;
      earlier = error;
      // After an abort, the next attempt reports it.
      await sleep(wait, signal);
    }
  }
}
