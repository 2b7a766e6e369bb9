import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Thread, ThreadEnded, type ThreadOptions } from '../../src/threads/thread.js';
import { saved } from '../support/cleanup.js';
import { run } from '../support/cli.js';

const MODULE = new URL('functions.mjs', import.meta.url).href;

function newThread(options?: ThreadOptions) {
  const thread = new Thread<Record<string, (...args: any[]) => any>>(MODULE, options);
  onTestFinished(() => thread.close());
  return thread;
}

const running = () => (process.report.getReport() as any).workers.length;
const failureOf = (call: Promise<unknown>) => call.catch((error) => error) as Promise<any>;

test('the first call starts the thread, with its limits', async () => {
  const thread = newThread({ resourceLimits: { maxYoungGenerationSizeMb: 2 } });
  expect(running()).toBe(0);
  expect(await thread.call('limits')).toMatchObject({ maxYoungGenerationSizeMb: 2 });
  expect(running()).toBe(1);
});

test('calls begin in their order, and each gets its own answer whenever it ends', async () => {
  const thread = newThread();
  const calls = [thread.call('wait'), thread.call('note', 'a'), thread.call('note', 'b')];
  expect(await calls[2]).toEqual(['a', 'b']);
  await thread.call('wake', 'woken');
  expect(await calls[0]).toBe('woken');
});

test('an error keeps its code and message', async () => {
  const error = await failureOf(newThread().call('fail'));
  expect(error).toMatchObject({ code: 'SQLITE_FULL', message: 'it is full' });
  expect(error).not.toBeInstanceOf(ThreadEnded);
});

test('a value that cannot be copied fails its own call, and no other', async () => {
  const thread = newThread();
  const before = await thread.call('id');
  await expect(thread.call('uncopiable')).rejects.toThrow('could not be cloned');
  await expect(thread.call('note', running)).rejects.toThrow('could not be cloned');
  expect(await thread.call('id')).toBe(before);
});

test.each([
  ['crash', 'it is full'],
  ['exit', 'the thread has ended'],
])('after %s, open calls fail and the next call starts another thread', async (how, message) => {
  const thread = newThread();
  await thread.call('note', 'lost');
  for (const error of await Promise.all([thread.call('wait'), thread.call(how)].map(failureOf))) {
    expect(error).toBeInstanceOf(ThreadEnded);
    expect(error.message).toBe(message);
  }
  expect(await thread.call('note', 'new')).toEqual(['new']);
});

test('a module that cannot load fails each call with the cause', async () => {
  const thread = newThread({ workerData: 'broken' });
  await expect(thread.call('id')).rejects.toThrow('cannot load');
  await expect(thread.call('id')).rejects.toThrow('cannot load');
});

test('a thread ends when it is idle, which it is not while it is called or held', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const file = saved('');
  const thread = newThread({ idleMs: 1000, workerData: file });
  const idAfter = (milliseconds: number) => (vi.advanceTimersByTime(milliseconds), thread.call('id'));
  const first = await idAfter(0);
  expect([await idAfter(999), await idAfter(999)]).toEqual([first, first]);
  const waiting = thread.call('wait');
  expect([await idAfter(5000), await idAfter(5000)]).toEqual([first, first]);
  await Promise.all([waiting, thread.call('wake')]);
  thread.hold();
  expect([await idAfter(5000), await idAfter(5000)]).toEqual([first, first]);
  thread.release();
  expect(await idAfter(1000)).not.toBe(first);
  await thread.close();
  expect(readFileSync(file, 'utf8')).toBe('closed\nclosed\n');
});

test('close comes after the calls before it, waits for the thread, and is final', async () => {
  const file = saved('');
  const thread = newThread({ workerData: file });
  const [answered, unanswered] = [thread.call('note', 'a'), failureOf(thread.call('wait'))];
  await thread.close();
  expect([readFileSync(file, 'utf8'), running()]).toEqual(['closed\n', 0]);
  expect([await answered, await unanswered]).toEqual([['a'], expect.any(ThreadEnded)]);
  await expect(thread.call('id')).rejects.toMatchObject({ code: 'unavailable' });
});

test('with an idle time, a thread keeps its process alive for a call and no longer', async () => {
  const script = `
    import { Thread } from ${JSON.stringify(new URL('../../dist/threads/thread.js', import.meta.url))};
    const thread = new Thread(${JSON.stringify(MODULE)}, { idleMs: 600_000 });
    await thread.call('note', 'a');
    console.log((await thread.call('note', 'b')).join());`;
  const outcome = await run(process.execPath, ['--input-type=module', '-e', script]);
  expect(outcome).toEqual({ code: 0, stdout: 'a,b\n', stderr: '' });
});
