import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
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
  onCleanup(() => rmSync(directory, { recursive: true, force: true, maxRetries: 5 }));
  return directory;
}

/** The path of a new file with that content. Its name has a space, as people's do. */
export function saved(content: string | Buffer) {
  const file = join(tempDir(), 'a file');
  writeFileSync(file, content);
  return file;
}
