import { create } from '@bufbuild/protobuf';
import { timestampDate } from '@bufbuild/protobuf/wkt';
import {
  SignBatchRequestSchema,
  SigningKeyService,
  type SignBatchResponse_Result as Result,
  type SignRequest,
} from '../gen/keyturn/v1/signing_key_pb.js';
import { Channel, errorFrom } from './channel.js';
import { checkArray, checkCallOptions, checkNoOthers, checkObject, checkTimeout, invalid } from './checks.js';
import { KeyturnError, type ErrorCode } from './error.js';
import { requestOf } from './request.js';
import { retry } from './retry.js';
import type { BatchEntry, BatchResult, CallOptions, ClientOptions, SignedJwt, SignOptions } from './types.js';

const { sign: SIGN, signBatch: SIGN_BATCH } = SigningKeyService.method;

function signedJwt({
  token,
  kid,
  expiresAt,
}: Partial<Pick<Result, 'token' | 'kid' | 'expiresAt'>> = {}): SignedJwt {
  if (token && kid && expiresAt) return { token, kid, expiresAt: timestampDate(expiresAt) };
  throw new KeyturnError('internal', 'the answer holds no JWT');
}

/** Signs JWTs on a Keyturn server. Make one and share it: it connects on the first call, and again when it must. */
export class KeyturnClient {
  readonly #channel: Channel;
  readonly #timeoutMs: number;

  constructor(given: ClientOptions = {}) {
    const { timeoutMs = 10_000, ...options } = checkObject('the options', given);
    this.#timeoutMs = checkTimeout(timeoutMs);
    this.#channel = new Channel(options);
  }

  /** `claims` is a plain object of JSON values. Any other value is refused, never converted. */
  async sign(claims: object, options: SignOptions & CallOptions = {}): Promise<SignedJwt> {
    const { timeoutMs = this.#timeoutMs, signal, ...wishes } = checkCallOptions(options);
    const deadline = performance.now() + checkTimeout(timeoutMs);
    if ('claims' in wishes) throw invalid('the claims are the first argument, and no option');
    const request = requestOf({ ...wishes, claims });
    const { answer } = await retry(
      () => this.#channel.call(SIGN, request, deadline, signal),
      deadline,
      signal,
    );
    return signedJwt(answer);
  }

  /** Signs up to 1,000 JWTs in one call. There is a result for each entry, in order: a JWT or an `error`. */
  async signBatch(entries: readonly BatchEntry[], options: CallOptions = {}): Promise<BatchResult[]> {
    const { timeoutMs = this.#timeoutMs, signal, ...others } = checkCallOptions(options);
    checkArray('the entries', entries);
    checkNoOthers(others);
    const deadline = performance.now() + checkTimeout(timeoutMs);
    const results: BatchResult[] = [];
    let open: { index: number; request: SignRequest }[] = [];
    for (const [index, entry] of entries.entries()) {
      try {
        open.push({ index, request: requestOf(checkObject('an entry', entry)) });
      } catch (error) {
        if (!(error instanceof KeyturnError)) throw error;
        results[index] = { error };
      }
    }

    const attempt = async (): Promise<void> => {
      const batch = create(SignBatchRequestSchema, { requests: open.map(({ request }) => request) });
      const { answer, headers } = await this.#channel.call(SIGN_BATCH, batch, deadline, signal);
      let unavailable: KeyturnError | undefined;
      open = open.filter(({ index }, at) => {
        const refusal = answer.results[at]?.error;
        const error = refusal && errorFrom(refusal.code as ErrorCode, refusal.message, headers);
        results[index] = error ? { error } : signedJwt(answer.results[at]);
        return error?.code === 'unavailable' && (unavailable = error);
      });
      if (unavailable) throw unavailable;
    };
    try {
      if (open.length > 0) await retry(attempt, deadline, signal);
    } catch (error) {
      // Once every entry has a result, a failed retry must not cost the JWTs that were signed.
      if (signal?.aborted || open.some(({ index }) => !results[index])) throw error;
    }
    return results;
  }

  /** Calls that are on the wire finish, but none is retried. An idle client does not keep a process alive. */
  close(): void {
    this.#channel.close();
  }
}
