import { isIPv4 } from 'node:net';
import {
  fromBinary,
  toBinary,
  type DescMessage,
  type DescMethodUnary,
  type MessageShape,
} from '@bufbuild/protobuf';
import {
  Client,
  credentials,
  Metadata,
  status,
  type ChannelCredentials,
  type ServiceError,
  type StatusObject,
} from '@grpc/grpc-js';
import { aborted, onAbort } from './abort.js';
import { checkNoOthers, invalid } from './checks.js';
import { credentialSource } from './credential.js';
import { KeyturnError, type ErrorCode } from './error.js';
import type { ClientOptions } from './types.js';

const CHANNEL_OPTIONS = {
  // A proxy from the environment would see the credential of a call to loopback.
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
  'grpc.enable_retries': 0,
  'grpc.service_config_disable_resolution': 1,
  'grpc.use_local_subchannel_pool': 1,
  // The JWTs of a batch are larger than its request.
  'grpc.max_receive_message_length': -1,
  // The usual back-off grows to two minutes, long after a restarted server is back.
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 1000,
  'grpc.keepalive_time_ms': 30_000,
  'grpc.keepalive_timeout_ms': 10_000,
};

const RESET_DETAILS = /^(Received RST_STREAM|Bandwidth exhausted)/;

function securityOf(tls: ClientOptions['tls']): ChannelCredentials {
  if (!tls) return credentials.createInsecure();
  const { ca, cert, key, ...others } = tls === true ? {} : tls;
  checkNoOthers(others);
  const pem = (name: string, given: string | Uint8Array | undefined): Buffer | null => {
    if (given === undefined) return null;
    const bytes = Buffer.from(given);
    if (!bytes.includes('-----BEGIN '))
      throw invalid(`tls.${name} must be PEM in UTF-8: a file's content, not its path`);
    return bytes;
  };
  const parts = [pem('ca', ca), pem('key', key), pem('cert', cert)] as const;
  try {
    return credentials.createSsl(...parts);
  } catch (error) {
    throw invalid(`the tls options cannot be used: ${(error as Error).message}`);
  }
}

/** grpc-js's name for the address, and whether its traffic stays on this machine. */
function targetOf(address: string): { target: string; isLocal: boolean } {
  if (/^unix:./.test(address)) return { target: address, isLocal: true };
  const [, host, port] = /^(\[[\da-fA-F:.]+\]|[\w.-]+):(\d{1,5})$/.exec(address) ?? [];
  if (host === undefined || Number(port) < 1 || Number(port) > 65_535) {
    throw invalid('address must be HOST:PORT or unix:PATH, such as 127.0.0.1:8481');
  }
  const isLocal = host === 'localhost' || host === '[::1]' || (isIPv4(host) && host.startsWith('127.'));
  return { target: `dns:${address}`, isLocal };
}

/**
 * Whether the connection failed under the call. grpc-js gives a stream that was reset, or cut off by a GOAWAY with an
 * error, one of these codes and no trailers. Node's HTTP/2 server sends such a GOAWAY after 1,000 cancelled calls.
 */
function wasCut({ code, details, metadata: trailers }: ServiceError, headers: Metadata): boolean {
  if (code === status.CANCELLED) return true;
  const isOfReset = code === status.INTERNAL || code === status.RESOURCE_EXHAUSTED;
  const isEmpty = (metadata: Metadata): boolean => Object.keys(metadata.getMap()).length === 0;
  // After headers, a server's own trailers may hold nothing but the status. Then only grpc-js's words tell.
  return isOfReset && isEmpty(trailers) && (isEmpty(headers) || RESET_DETAILS.test(details));
}

interface Answered<Output extends DescMessage> {
  answer: MessageShape<Output>;
  /** Trailers and headers together. */
  metadata: Metadata;
}

/** Single attempts on one gRPC connection. */
export class Channel {
  readonly #address: string;
  readonly #client: Client;
  readonly #credential: (() => string) | undefined;
  #openCalls = 0;
  #closed = false;

  constructor(options: ClientOptions) {
    const {
      address = '127.0.0.1:8481',
      credential,
      credentialFile,
      tls,
      allowPlaintext,
      ...others
    } = options;
    checkNoOthers(others);
    const { target, isLocal } = targetOf(address);
    this.#credential = credentialSource(credential, credentialFile);
    if (this.#credential && !tls && !isLocal && allowPlaintext !== true) {
      throw invalid(`the credential would go to ${address} in clear text; set tls, or allowPlaintext`);
    }
    this.#address = address;
    this.#client = new Client(target, securityOf(tls), CHANNEL_OPTIONS);
  }

  /** `deadline` is by `performance.now()`, which a step of the clock does not move. */
  async call<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageShape<Input>,
    deadline: number,
    signal: AbortSignal | undefined,
  ): Promise<Answered<Output>> {
    const credential = this.#credential?.();
    try {
      return await this.#send(method, request, credential, deadline, signal);
    } catch (error) {
      // The file may have changed while the call was on its way, or been read half written.
      const newer = (error as KeyturnError).code === 'unauthenticated' ? this.#credential?.() : credential;
      if (newer === credential) throw error;
      return this.#send(method, request, newer, deadline, signal);
    }
  }

  checkOpen(signal: AbortSignal | undefined): void {
    if (this.#closed) throw new KeyturnError('canceled', 'the client is closed');
    if (signal?.aborted) throw aborted();
  }

  late(): KeyturnError {
    return new KeyturnError('deadline_exceeded', this.#unanswered('no answer came before its deadline'));
  }

  /** grpc-js would cancel a call that still waits for the connection, so it is closed after the last one. */
  close(): void {
    this.#closed = true;
    if (this.#openCalls === 0) this.#client.close();
  }

  #send<Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageShape<Input>,
    credential: string | undefined,
    deadline: number,
    signal: AbortSignal | undefined,
  ): Promise<Answered<Output>> {
    return new Promise((resolve, reject) => {
      this.checkOpen(signal);
      const metadata = new Metadata();
      if (credential !== undefined) metadata.set('authorization', `Bearer ${credential}`);
      let headers = new Metadata();
      let outcome: ServiceError | MessageShape<Output>;
      const call = this.#client.makeUnaryRequest(
        `/${method.parent.typeName}/${method.name}`,
        (message) => Buffer.from(toBinary(method.input, message)),
        (bytes) => fromBinary(method.output, bytes),
        request,
        metadata,
        { deadline: Date.now() + Math.ceil(deadline - performance.now()) },
        (error, answer) => (outcome = error ?? (answer as MessageShape<Output>)),
      );
      this.#openCalls++;
      const ignoreAbort = onAbort(signal, () => call.cancel());
      call.on('metadata', (received: Metadata) => (headers = received));
      // This follows the callback, which shows no trailers of a call that succeeded.
      call.on('status', ({ metadata: trailers }: StatusObject) => {
        ignoreAbort();
        if (outcome instanceof Error) reject(signal?.aborted ? aborted() : this.#errorOf(outcome, headers));
        else resolve({ answer: outcome, metadata: merged(trailers, headers) });
        if (--this.#openCalls === 0 && this.#closed) this.#client.close();
      });
    });
  }

  #unanswered(cause: string): string {
    return `the call to Keyturn at ${this.#address} failed: ${cause}`;
  }

  #errorOf(error: ServiceError, headers: Metadata): KeyturnError {
    const { code, details } = error;
    const name = wasCut(error, headers) ? 'unavailable' : ((status[code] as string | undefined) ?? 'unknown');
    const metadata = merged(error.metadata, headers);
    const answered = metadata.get('x-request-id').length > 0;
    return errorFrom(
      name.toLowerCase() as ErrorCode,
      answered ? details : this.#unanswered(details),
      metadata,
    );
  }
}

/** A Trailers-Only response has everything in its trailers. Any other may have a field in either place. */
function merged(trailers: Metadata, headers: Metadata): Metadata {
  const all = trailers.clone();
  all.merge(headers);
  return all;
}

/** In seconds. A negative pushback is gRPC's way to give no hope, and a date in `retry-after` is not Keyturn's. */
function retryAfterIn(metadata: Metadata): number | undefined {
  const [seconds, milliseconds] = ['retry-after', 'grpc-retry-pushback-ms'].map((name) => {
    const value = metadata.get(name)[0]?.toString() ?? '';
    return /^\d+$/.test(value) ? Number(value) : undefined;
  });
  return seconds ?? (milliseconds === undefined ? undefined : milliseconds / 1000);
}

export function errorFrom(code: ErrorCode, message: string, metadata: Metadata): KeyturnError {
  // A batch has one hint for all its entries.
  const mayPass = code === 'unavailable' || code === 'resource_exhausted';
  return new KeyturnError(code, message, {
    retryAfter: mayPass ? retryAfterIn(metadata) : undefined,
    requestId: metadata.get('x-request-id')[0]?.toString(),
  });
}
