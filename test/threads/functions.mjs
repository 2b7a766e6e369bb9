// The module that thread.test.ts runs on a thread.
import { appendFileSync } from 'node:fs';
import process from 'node:process';
import { setImmediate } from 'node:timers';
import { resourceLimits, threadId, workerData } from 'node:worker_threads';

if (workerData === 'broken') throw new Error('cannot load');

const seen = [];
let open;
const gate = new Promise((resolve) => (open = resolve));

export const id = () => threadId;
export const limits = () => resourceLimits;
export const note = (value) => (seen.push(value), seen);
export const wait = () => gate;
export const wake = (value) => open(value);
export const uncopiable = () => id;
export const exit = () => process.exit(1);

export function fail() {
  throw Object.assign(new Error('it is full'), { code: 'SQLITE_FULL' });
}

export function crash() {
  setImmediate(fail);
  return gate;
}

export async function close() {
  await new Promise(setImmediate);
  if (workerData) appendFileSync(workerData, 'closed\n');
}
