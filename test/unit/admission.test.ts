import { randomBytes, randomUUID } from 'node:crypto';
import { PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Accounts } from '../../src/admission/account.js';
import { limitArrival } from '../../src/admission/deadline.js';
import { matches } from '../../src/core/callers/patterns.js';
import { invalid } from '../../src/core/errors.js';
import { excerpt, redact } from '../../src/core/secrets.js';
import { liftClaims, restoreClaims } from '../../src/transports/wire/claims-text.js';
import { callOf } from '../support/call.js';

const RUNS = { seed: 11, numRuns: 1000 };

test('the index of patterns answers as a search through all of them would', () => {
  const word = fc.string({ unit: fc.constantFrom(...'ab😀\uffff'), maxLength: 4 });
  const pattern = fc.tuple(word, fc.constantFrom('', '*')).map((parts) => parts.join(''));
  const holds = fc.property(fc.array(pattern), fc.oneof(word, pattern), (patterns, value) => {
    const found = patterns.some((each) =>
      each.endsWith('*') ? value.startsWith(each.slice(0, -1)) : each === value,
    );
    expect(matches(patterns, value)).toBe(found);
  });
  fc.assert(holds, RUNS);
});

test('claims that are lifted out of a batch come back as they were', () => {
  const name = fc.constantFrom('claims', 'at', '"claims":{', '\\', '}');
  const claims = fc.dictionary(name, fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.dictionary(name, name)));
  const holds = fc.property(fc.array(claims), fc.nat(2), fc.boolean(), (all, indent, escaped) => {
    const plain = JSON.stringify(
      { requests: all.map((each) => ({ typ: 'claims', claims: each })) },
      null,
      indent,
    );
    const { rest, lifted } = liftClaims(escaped ? plain.replaceAll('"claims"', '"cl\\u0061ims"') : plain, 3);
    const { requests } = JSON.parse(rest);
    for (const request of requests) restoreClaims(request, lifted);
    expect(requests.map(({ claims_json: text }: any) => JSON.parse(text))).toEqual(
      JSON.parse(JSON.stringify(all)),
    );
  });
  fc.assert(holds, RUNS);
});

test('whatever calls take, wait for and give up, all of the account comes back and no waiter is forgotten', async () => {
  const wish = fc.record({ amount: fc.integer({ min: 1, max: 150 }), cancelled: fc.boolean() });
  const holds = fc.asyncProperty(fc.array(wish), async (calls) => {
    const accounts = new Accounts(100);
    let [held, most] = [0, 0];
    const work = calls.map(async ({ amount, cancelled }) => {
      const call = callOf('a', accounts);
      const taken = call.take('entries', amount);
      if (cancelled) call.end(invalid('gone'));
      try {
        await taken;
        most = Math.max(most, (held += amount));
        await nextTurn();
        held -= amount;
      } catch {
        expect(cancelled).toBe(true);
      }
      call.close();
      call.letGo();
    });
    await Promise.all(work);
    expect(most).toBeLessThanOrEqual(50 + 150);
    const last = callOf('a', accounts);
    expect([last.take('entries', 50), last.take('entries', 50)]).toEqual([undefined, undefined]);
  });
  await fc.assert(holds, { ...RUNS, numRuns: 200 });
});

test('work past a slice waits for a later turn of the event loop, in its order', async () => {
  const [account, done] = [new Accounts(1).of('a'), [] as unknown[]];
  const step = (n: number) => account.compute(() => (account.spend(5), done.push(n)));
  const steps = [1, 2, 3].map(step);
  expect(done).toEqual([1]);
  setImmediate(() => done.push('another caller'));
  await Promise.all(steps);
  expect([done.filter(Number), done.at(-1)]).toEqual([[1, 2, 3], 3]);
});

test('a body that is held back is not late, and has its whole time once it may go on', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const [body, onLate] = [new PassThrough(), vi.fn()];
  limitArrival(body, 1000, onLate);
  body.pause();
  vi.advanceTimersByTime(4900);
  body.resume();
  await nextTurn();
  vi.advanceTimersByTime(900);
  expect(onLate).not.toHaveBeenCalled();
  vi.advanceTimersByTime(200);
  expect(onLate).toHaveBeenCalledOnce();
});

test('names that look a little like a secret stay in the log', () => {
  const names = ['mkt_campaign-', 'mkt_Spring-', 'kt_spring-', 'mkt_', 'kt_Batch_'].map(
    (start) => start + randomUUID(),
  );
  const others = [
    `mkt_${'0123456789abcdef'.repeat(4)}`,
    'mkt_SummerSaleNewsletterForReturningCustomersOfTheNorth',
    'surveyJune2030results.csv',
    'keyJohnsonSmithBrown.doe@example.com',
  ];
  for (const name of [...names, ...others]) expect(redact(name)).toBe(name);
});

test('a credential or a JWT is hidden wherever it is pasted, also at the edge of an excerpt', () => {
  const header = Buffer.from('{"alg":"ES256"}').toString('base64url');
  for (let round = 0; round < 200; round++) {
    const random = randomBytes(32).toString('base64url');
    for (const secret of [`kt_${random}`, `${header}.e30.${random}`]) {
      const texts = ['', 'Bearer%20', 'token_', 'mkt_a-', 'é', 'keyJ'].map(
        (before) => `${before}${secret}&a`,
      );
      for (const text of [...texts, `${secret}x`, secret.slice(0, -1)])
        expect(redact(text)).not.toContain(random.slice(0, 20));
      expect(excerpt(`a ${secret}`, secret.length - 5)).toBe('a [hidden]…');
    }
  }
});
