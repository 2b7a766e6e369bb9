import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cleanUp, tempDir } from './cleanup.js';

const LATE_WRITER = `
  let files = 0;
  const write = () => require('node:fs').writeFile(String(files++), '', () => undefined);
  while (files < 200) write();
  setInterval(write, 1);
  setTimeout(process.exit, 500);
  console.log('writing');`;

test('a directory is removed although an orphan still writes in it', async () => {
  const directory = tempDir();
  const writer = spawn(process.execPath, ['-e', LATE_WRITER], { cwd: directory });
  await once(writer.stdout, 'data');
  await cleanUp();
  expect(existsSync(directory)).toBe(false);
});
