import {
  create,
  type DescMessage,
  type DescMethodUnary,
  type MessageInitShape,
  type MessageShape,
} from '@bufbuild/protobuf';
import { LedgerService } from '../gen/keyturn/v1/ledger_pb.js';
import {
  SignBatchRequestSchema,
  SigningKeyService,
  type SignRequest,
} from '../gen/keyturn/v1/signing_key_pb.js';
import { outcomeOf } from './answers.js';
import { Batcher } from './batcher.js';
import { Channel } from './channel.js';
import { checkArray, checkCallOptions, checkNoOthers, checkObject, checkTimeout, invalid } from './checks.js';
import { KeyturnError } from './error.js';
import { jwkOf, jwsRequestOf, keySetOf, signerOf } from './jws.js';
import { requestOf } from './request.js';
import { retry } from './retry.js';
import type {
  BatchEntry,
  BatchResult,
  CallOptions,
  ClientOptions,
  Jwk,
  JwsInput,
  JwsSignature,
  KeySetOptions,
  SignedJwt,
  Signer,
  SignOptions,
  Verification,
  VerifyOptions,
} from './types.js';
import { verificationOf, verifyRequestOf } from './verify.js';

const { method } = SigningKeyService;

/** Signs JWTs on a Keyturn server. Make one and share it: it connects on the first call, and again when it must. */
export class KeyturnClient {
  readonly #channel: Channel;
  readonly #batcher: Batcher;
  readonly #timeoutMs: number;

  constructor(given: ClientOptions = {}) {
    const { timeoutMs = 10_000, ...options } = checkObject('the options', given);
    this.#timeoutMs = checkTimeout(timeoutMs);
    this.#channel = new Channel(options);
    this.#batcher = new Batcher(this.#channel);
  }

  /**
   * `claims` is a plain object of JSON values. A member that is undefined is left out; any other value is refused, never
   * converted. Calls that are open at the same moment travel together.
   */
  async sign(claims: object, options: SignOptions & CallOptions = {}): Promise<SignedJwt> {
    const { deadline, signal, others } = this.#limitsOf(options);
    if ('claims' in others) throw invalid('the claims are the first argument, and no option');
    const request = requestOf(claims, others);
    return retry(() => this.#batcher.sign(request, deadline, signal), deadline, signal);
  }

  /** Signs up to 1,000 JWTs in one call. There is a result for each entry, in order: a JWT or an `error`. */
  async signBatch(entries: readonly BatchEntry[], options: CallOptions = {}): Promise<BatchResult[]> {
    const { deadline, signal, others } = this.#limitsOf(options);
    checkArray('the entries', entries);
    checkNoOthers(others);
    const results: BatchResult[] = [];
    let open: { index: number; request: SignRequest }[] = [];
    for (const [index, entry] of entries.entries()) {
      try {
        const { claims, ...wishes } = checkObject('an entry', entry);
        open.push({ index, request: requestOf(claims, wishes) });
      } catch (error) {
        if (!(error instanceof KeyturnError)) throw error;
        results[index] = { error };
      }
    }

    const attempt = async (): Promise<void> => {
      const batch = create(SignBatchRequestSchema, { requests: open.map(({ request }) => request) });
      const { answer, metadata } = await this.#channel.call(method.signBatch, batch, deadline, signal);
      let unavailable: KeyturnError | undefined;
      open = open.filter(({ index }, at) => {
        const outcome = outcomeOf(answer.results[at], metadata);
        const failed = outcome instanceof KeyturnError;
        results[index] = failed ? { error: outcome } : outcome;
        return failed && outcome.code === 'unavailable' && (unavailable = outcome);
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

  /** The kid and alg to put in a header for `signJws`. */
  async getSigner(options: KeySetOptions & CallOptions = {}): Promise<Signer> {
    return signerOf(await this.#ask(method.getSigner, options, (others) => ({ keySet: keySetOf(others) })));
  }

  /** Signs the caller's own header and payload. On `failed_precondition`, get the signer again and rebuild the header. */
  async signJws(input: JwsInput, options: KeySetOptions & CallOptions = {}): Promise<JwsSignature> {
    const { signature, kid } = await this.#ask(method.signJws, options, (others) =>
      jwsRequestOf(input, keySetOf(others)),
    );
    if (!signature) throw new KeyturnError('internal', 'the answer holds no signature');
    return { signature, kid };
  }

  /** The set's published keys, the active one first. */
  async getJwks(options: KeySetOptions & CallOptions = {}): Promise<{ keys: Jwk[] }> {
    const { keys } = await this.#ask(method.getJwks, options, (others) => ({ keySet: keySetOf(others) }));
    return { keys: keys.map(jwkOf) };
  }

  /** Needs the scope `verify`. A JWT that fails resolves with `valid: false`; a rejection says nothing of the JWT. */
  async verify(token: string, options: VerifyOptions & CallOptions = {}): Promise<Verification> {
    const { verify } = LedgerService.method;
    return verificationOf(await this.#ask(verify, options, (others) => verifyRequestOf(token, others)));
  }

  /** Calls that were made before this finish, but none is retried. An idle client does not keep a process alive. */
  close(): void {
    this.#batcher.flush(Infinity);
    this.#channel.close();
  }

  /** One call, with its retries. */
  async #ask<Input extends DescMessage, Output extends DescMessage, Options extends CallOptions>(
    rpc: DescMethodUnary<Input, Output>,
    options: Options,
    fieldsOf: (others: Omit<Options, keyof CallOptions>) => MessageInitShape<Input>,
  ): Promise<MessageShape<Output>> {
    const { deadline, signal, others } = this.#limitsOf(options);
    const request = create(rpc.input, fieldsOf(others));
    return (await retry(() => this.#channel.call(rpc, request, deadline, signal), deadline, signal)).answer;
  }

  #limitsOf<Options extends CallOptions>(
    options: Options,
  ): { deadline: number; signal: AbortSignal | undefined; others: Omit<Options, keyof CallOptions> } {
    const { timeoutMs = this.#timeoutMs, signal, ...others } = checkCallOptions(options);
    return { deadline: performance.now() + checkTimeout(timeoutMs), signal, others };
  }
}
