// Admission is the one door. Every call of every listener passes the gate, which learns who is calling and counts the
// call's bytes and time before anything parses it. A client has an account, and waits when that is full. Whoever has
// shown no credential is a stranger, and all strangers share one budget of memory. This folder may ask who a caller
// is, log and count; it knows no handler and sends no answer.

import { create, type DescMethodUnary, type Message } from '@bufbuild/protobuf';
import { identify } from '../callers/authentication.js';
import type { Caller, Proof } from '../callers/caller.js';
import type { Directory } from '../callers/directory.js';
import type { JwtCallers } from '../callers/jwts/jwt-callers.js';
import { SCOPES, hasScope } from '../core/callers/clients.js';
import { KeyturnError, denied } from '../core/errors.js';
import { MAX_ANONYMOUS_BYTES, MAX_REQUEST_BYTES } from '../core/limits.js';
import type { SigningLog } from '../core/log.js';
import { quote } from '../core/text.js';
import type { Metrics } from '../operations/metrics.js';
import type { Mirror } from '../state/mirror.js';
import type { Accounts } from './account.js';
import { askForBody, collect, unpack } from './body.js';
import { STRANGER, type Call } from './call.js';
import { timeoutOf, within } from './deadline.js';
import { StrangerLog } from './stranger-log.js';
import { Strangers } from './strangers.js';

type Fields = Record<string, unknown>;

/** An RPC as every listener mounts it. */
export interface Rpc {
  readonly method: DescMethodUnary;
  /** The method's `scope` option; empty if it has none. */
  readonly scope: string;
  /** The method's `signs` option. */
  readonly signs: boolean;
  /** Returns the answer's fields. */
  handler(request: Message, call: Call): Fields | Promise<Fields>;
}

export type Decode = (bytes: Buffer) => Message | Promise<Message>;

interface GateParts {
  readonly mirror: Mirror;
  readonly directory: Directory;
  readonly accounts: Accounts;
  readonly metrics: Metrics;
  readonly log: SigningLog;
}

function authorise({ scope, method }: Rpc, caller: Caller): Caller {
  if (scope === 'any') return caller;
  const needed = SCOPES.find((name) => name === scope);
  if (!needed) throw denied(`${method.name} declares no scope, so nobody may call it`);
  if (!hasScope(caller.scopes, needed)) {
    const held = caller.scopes.join(', ');
    throw denied(`${method.name} needs the scope "${needed}", and ${quote(caller.name)} has only: ${held}`);
  }
  return caller;
}

export class Gate {
  /** Calls under way. */
  active = 0;
  readonly strangerLog: StrangerLog;
  readonly strangers: Strangers;

  constructor(
    private readonly parts: GateParts,
    private readonly jwtCallers?: JwtCallers,
  ) {
    this.strangerLog = new StrangerLog(parts.log);
    this.strangers = new Strangers(() => this.strangerLog.countShed());
  }

  /** Resolves with the answer. Fails with a KeyturnError. */
  serve(rpc: Rpc, call: Call, decode: Decode): Promise<Message> {
    return within(timeoutOf(call.arrival), call, this.run(rpc, call, decode));
  }

  private async run(rpc: Rpc, call: Call, decode: Decode): Promise<Message> {
    const { clock, revision } = this.parts.mirror;
    const limit = rpc.scope === 'none' ? MAX_ANONYMOUS_BYTES : MAX_REQUEST_BYTES;
    call.arrived = { at: clock.now(), revision };
    this.active++;
    try {
      const admitting = this.admit(rpc, call);
      // A body that nobody read while a JWT is verified would pile up in Node, where it cannot be counted.
      const early = admitting && collect(call, limit);
      early?.catch(() => undefined);
      if (admitting) await admitting;
      askForBody(call.arrival, limit);
      const bytes = unpack(await (early ?? collect(call, limit)), call, limit);
      const request = await (bytes instanceof Promise ? bytes.then(decode) : decode(bytes));
      // The client may have been deleted or demoted while its body was on the way.
      call.confirmWanted();
      return create(rpc.method.output, await rpc.handler(request, call));
    } catch (error) {
      throw this.refuse(rpc, call, error);
    } finally {
      this.active--;
      call.letGo();
    }
  }

  /** Returns a promise only for a JWT that has yet to be verified. */
  private admit(rpc: Rpc, call: Call): Promise<void> | undefined {
    const { accounts, directory } = this.parts;
    const admitWith = (proof: Proof): void => {
      // Named first, so that the log says whose scope fell short.
      const authorised = (): Caller => authorise(rpc, (call.caller = proof()));
      // The call may have ended while its JWT was verified.
      call.confirmWanted();
      call.admit(accounts.of(authorised().id), authorised);
      call.arrival.hold.trust();
    };
    const found = rpc.scope === 'none' ? undefined : identify(call.arrival, directory, this.jwtCallers);
    if (found instanceof Promise) return found.then(admitWith);
    if (found) admitWith(found);
    else call.admit(accounts.of(STRANGER.id));
    return undefined;
  }

  private refuse({ method, signs }: Rpc, call: Call, cause: unknown): KeyturnError {
    const { log, metrics } = this.parts;
    const { requestId, traceparent, caller } = call;
    const rpc = `${method.parent.name}.${method.name}`;
    const fields = { client: caller.name, ...call.details, request_id: requestId, traceparent };
    const expected = cause instanceof KeyturnError;
    const error = expected
      ? cause
      : new KeyturnError('internal', `Keyturn failed; its log has request ${requestId}`);
    const { code, message } = error;
    call.end(error);
    if (!expected)
      log.error('call.failed', { rpc, ...fields, error: cause instanceof Error ? cause.stack : cause });
    if (caller !== STRANGER || this.strangerLog.hasRoomFor(code)) {
      if (signs) log.warn('jwt.refused', { ...fields, code, message });
      else if (expected) log.warn('call.refused', { rpc, ...fields, code, message });
    }
    if (signs) metrics.signErrors.add(code);
    metrics.callErrors.add(code);
    if (error.retryAfter) call.retryAfter(error.retryAfter);
    return error;
  }
}
