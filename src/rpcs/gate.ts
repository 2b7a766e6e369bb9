import type { Message } from '@bufbuild/protobuf';
import { SCOPES, hasScope } from '../core/callers/clients.js';
import { KeyturnError, denied } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { Caller } from '../callers/caller.js';
import type { Rpc } from './rpc.js';
import type { Parts } from './parts.js';
import { identify } from '../callers/authentication.js';
import type { ServerCall } from './call.js';
import type { JwtCallers } from '../callers/jwts/jwt-callers.js';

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

/** The way into every RPC, for every listener. */
export class Gate {
  /** Calls under way. */
  active = 0;

  constructor(
    private readonly parts: Parts,
    private readonly jwtCallers?: JwtCallers,
  ) {}

  /** `read` is called only once the caller has been admitted. Rejects with a KeyturnError. */
  async serve(rpc: Rpc, call: ServerCall, read: () => Promise<Message>): Promise<Message> {
    const { clock, revision } = this.parts.mirror;
    call.arrived = { at: clock.now(), revision };
    this.active++;
    try {
      if (rpc.scope !== 'none') {
        const found = identify(call.arrival, this.parts.directory, this.jwtCallers);
        const proof = found instanceof Promise ? await found : found;
        // Named first, so that the log says whose scope fell short.
        call.prove(() => authorise(rpc, (call.caller = proof())));
      }
      call.ticket = this.parts.shares.ticketFor(call.caller.id);
      const request = await read();
      // The client may have been deleted or demoted while its body was on the way.
      call.confirm();
      const gone = call.gone();
      if (gone) throw gone;
      return await rpc.invoke(request, call);
    } catch (error) {
      throw this.refusal(rpc, call, error);
    } finally {
      this.active--;
      call.letGo();
    }
  }

  private refusal({ method }: Rpc, call: ServerCall, cause: unknown): KeyturnError {
    const { log, signer, metrics } = this.parts;
    const { requestId, traceparent, caller } = call;
    const fields = (): Record<string, unknown> => ({
      rpc: `${method.parent.name}.${method.name}`,
      client: caller.name,
      request_id: requestId,
      traceparent,
    });
    const expected = cause instanceof KeyturnError;
    const error = expected
      ? cause
      : new KeyturnError('internal', `Keyturn failed; its log has request ${requestId}`);
    if (!expected)
      log.error('call.failed', { ...fields(), error: cause instanceof Error ? cause.stack : cause });
    if (method.name.startsWith('Sign')) {
      if (error !== call.logged) signer.refuse(error, call);
    } else if (expected) log.warn('call.refused', { ...fields(), code: error.code, message: error.message });
    metrics.countCallError(error.code);
    if (error.retryAfter) call.retryAfter(error.retryAfter);
    return error;
  }
}
