import { setImmediate as nextTurn } from 'node:timers/promises';
import { KeyturnError, invalid } from '../core/errors.js';
import { MAX_BATCH } from '../core/limits.js';
import type { HsmOptions } from '../hsm/options.js';
import type { Call } from './rpc.js';
import type { Signed, Signer, SignOrder } from './signer.js';

/** How many entries of one batch wait at a time: enough to keep every session busy, not enough to fill the queue. */
export function windowFor({ sessions, maxQueue }: HsmOptions): number {
  return Math.min(Math.max(64, 2 * sessions), Math.ceil(maxQueue / 2));
}

/** One result for each order. The JWTs are logged, and must be returned without another wait. */
export async function signBatch(
  signer: Signer,
  orders: SignOrder[],
  call: Call,
  window: number,
): Promise<(Signed | KeyturnError)[]> {
  if (orders.length > MAX_BATCH) {
    throw invalid(`the batch has ${orders.length} requests, over the limit of ${MAX_BATCH}; split it`);
  }
  // A flow of their own, so that a client's batches do not hold up its single signatures.
  const waiter = { flow: `${call.caller.id} batch`, gone: () => call.gone() };
  const results = new Array<Signed | KeyturnError>(orders.length);

  const signAll = async (indexes: number[], charged: boolean): Promise<void> => {
    const queue = indexes.values();
    const work = async (): Promise<void> => {
      for (const index of queue) {
        const gone = call.gone();
        if (gone) throw gone;
        try {
          results[index] = await signer.sign(orders[index] as SignOrder, call, waiter, charged);
        } catch (error) {
          if (!(error instanceof KeyturnError)) throw error;
          results[index] = error;
          // A refusal waits for nothing, and a thousand in a row would hold up the other callers.
          await nextTurn();
        }
      }
    };
    await Promise.all(Array.from({ length: Math.min(window, indexes.length) }, work));
  };

  // A key may be revoked after it has signed the first entries.
  const fallen = (): number[] =>
    results.flatMap((result, index) =>
      result instanceof KeyturnError || signer.stands(result) ? [] : index,
    );
  await signAll([...orders.keys()], true);
  for (let again = fallen(); again.length > 0; again = fallen()) await signAll(again, false);

  for (const result of results) {
    if (!(result instanceof KeyturnError)) signer.release(result, call);
    else if (result.retryAfter) call.retryAfter(result.retryAfter);
  }
  return results;
}
