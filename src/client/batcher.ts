import { create } from '@bufbuild/protobuf';
import { SMALL_BATCH } from '../core/limits.js';
import {
  SignBatchRequestSchema,
  SigningKeyService,
  type SignRequest,
} from '../gen/keyturn/v1/signing_key_pb.js';
import { aborted, onAbort } from './abort.js';
import { outcomeOf } from './answers.js';
import type { Channel } from './channel.js';
import { KeyturnError, type ErrorCode } from './error.js';
import type { SignedJwt } from './types.js';

const { sign: SIGN, signBatch: SIGN_BATCH } = SigningKeyService.method;

/** A batch answers when its last entry is signed, and several smaller ones keep both ends at work. */
const BATCH_CALLS = SMALL_BATCH;
/** In characters. Far inside the server's limit on a request; a call that is larger goes alone. */
const BATCH_LENGTH = 64 * 1024;
/** As many as the server takes single calls on a connection. More would only overflow its queue. */
const CALLS_ON_WIRE = 1024;
/** With so many requests unanswered, a millisecond's wait for company saves more time than it takes. */
const BUSY_REQUESTS = 8;
/** What a request for one entry would meet as well. Any other failure may be the batch's own, as at a proxy. */
const SHARED_FAILURES: ErrorCode[] = ['unavailable', 'unauthenticated', 'deadline_exceeded', 'canceled'];

interface Call {
  request: SignRequest;
  deadline: number;
  signal: AbortSignal | undefined;
  /** Stops watching the deadline and the signal. */
  unwatch(): void;
  settle(outcome: SignedJwt | KeyturnError): void;
}

/** Calls for one key set, so that a slow key holds up no other. */
interface Batch {
  keySet: string;
  /** Those that still wait. */
  calls: Set<Call>;
  length: number;
  /** Set once it is on the wire. */
  cancel?: AbortController;
}

/** Single attempts at `sign()`. Those that are made at the same moment share a request. */
export class Batcher {
  readonly #channel: Channel;
  /** Oldest first. */
  readonly #unsent = new Set<Batch>();
  readonly #newest = new Map<string, Batch>();
  #callsOnWire = 0;
  #requestsOnWire = 0;
  #scheduled = false;

  constructor(channel: Channel) {
    this.#channel = channel;
  }

  sign(request: SignRequest, deadline: number, signal: AbortSignal | undefined): Promise<SignedJwt> {
    return new Promise((resolve, reject) => {
      this.#channel.checkOpen(signal);
      const batch = this.#batchFor(request);
      const leave = (error: KeyturnError): void => {
        call.unwatch();
        reject(error);
        batch.calls.delete(call);
        if (batch.calls.size === 0) batch.cancel?.abort();
      };
      const left = Math.max(1, Math.ceil(deadline - performance.now()));
      const timer = setTimeout(() => leave(this.#channel.late()), left);
      const ignoreAbort = onAbort(signal, () => leave(aborted()));
      const call: Call = {
        request,
        deadline,
        signal,
        unwatch() {
          clearTimeout(timer);
          ignoreAbort();
        },
        settle: (outcome) => (outcome instanceof Error ? reject(outcome) : resolve(outcome)),
      };
      batch.calls.add(call);
      if (batch.calls.size === BATCH_CALLS) this.flush();
      else this.#schedule();
    });
  }

  /** Sends what waits, up to so many calls on the wire. */
  flush(limit = CALLS_ON_WIRE): void {
    for (const batch of this.#unsent) {
      if (this.#callsOnWire + batch.calls.size > limit) return;
      this.#unsent.delete(batch);
      if (this.#newest.get(batch.keySet) === batch) this.#newest.delete(batch.keySet);
      if (batch.calls.size > 0) void this.#send(batch);
    }
  }

  #batchFor({ keySet, claimsJson, typ }: SignRequest): Batch {
    const length = keySet.length + claimsJson.length + typ.length;
    let batch = this.#newest.get(keySet);
    if (!batch || batch.calls.size === BATCH_CALLS || batch.length + length > BATCH_LENGTH) {
      batch = { keySet, calls: new Set(), length: 0 };
      this.#newest.set(keySet, batch);
      this.#unsent.add(batch);
    }
    batch.length += length;
    return batch;
  }

  /** A lone call leaves before the event loop turns. Beside others, it waits for what this turn still brings. */
  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    const flush = (): void => {
      this.#scheduled = false;
      this.flush();
    };
    if (this.#requestsOnWire === 0) process.nextTick(flush);
    else if (this.#requestsOnWire < BUSY_REQUESTS) setImmediate(flush);
    else setTimeout(flush, 1);
  }

  async #send(batch: Batch): Promise<void> {
    const { size } = batch.calls;
    this.#callsOnWire += size;
    this.#requestsOnWire++;
    await (size === 1 ? this.#sendEach(batch) : this.#sendTogether(batch));
    this.#callsOnWire -= size;
    this.#requestsOnWire--;
    if (this.#unsent.size > 0) this.#schedule();
  }

  async #sendEach({ calls }: Batch): Promise<void> {
    const send = async (call: Call): Promise<void> => {
      call.unwatch();
      try {
        const { answer, metadata } = await this.#channel.call(SIGN, call.request, call.deadline, call.signal);
        call.settle(outcomeOf(answer, metadata));
      } catch (error) {
        call.settle(error as KeyturnError);
      }
    };
    await Promise.all([...calls].map(send));
  }

  async #sendTogether(batch: Batch): Promise<void> {
    const calls = [...batch.calls];
    const request = create(SignBatchRequestSchema, { requests: calls.map((call) => call.request) });
    const deadline = Math.max(...calls.map((call) => call.deadline));
    const { signal } = (batch.cancel = new AbortController());
    let outcomes: (SignedJwt | KeyturnError)[];
    try {
      const { answer, metadata } = await this.#channel.call(SIGN_BATCH, request, deadline, signal);
      outcomes = calls.map((_call, index) => outcomeOf(answer.results[index], metadata));
    } catch (cause) {
      const error = cause as KeyturnError;
      if (!SHARED_FAILURES.includes(error.code)) return this.#sendEach(batch);
      // One for each, since callers add to the errors that they catch.
      outcomes = calls.map(() => new KeyturnError(error.code, error.message, error));
    }
    calls.forEach((call, index) => {
      call.unwatch();
      call.settle(outcomes[index] as SignedJwt | KeyturnError);
    });
  }
}
