import { mkdtempSync, writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const steps: (() => unknown)[] = [];

/** The step runs when the test file ends, after those that were added later. */
export function onCleanup(step: () => unknown) {
  steps.push(step);
}

export async function cleanUp() {
  const failures = [];
  for (let step = steps.pop(); step; step = steps.pop()) {
    try {
      await step();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw new AggregateError(failures, 'clean-up failed');
}

export function tempDir() {
  const directory = mkdtempSync(join(tmpdir(), 'keyturn-'));
  // The host of a killed server may still finish a key in here. Unlike rmSync, rm lists the files anew at each retry.
  onCleanup(() => rm(directory, { recursive: true, force: true, maxRetries: 20 }));
  return directory;
}

/** The path of a new file with that content. Its name has a space, as people's do. */
export function saved(content: string | Buffer) {
  const file = join(tempDir(), 'a file');
  writeFileSync(file, content);
  return file;
}
