import type { Message } from '@bufbuild/protobuf';
import { SCOPES, hasScope } from '../core/clients.js';
import { KeyturnError } from '../core/errors.js';
import { denied } from '../core/policy.js';
import { quote } from '../core/text.js';
import type { Caller, Rpc } from '../service/rpc.js';
import type { Service } from '../service/service.js';
import { identify } from './authentication.js';
import type { ServerCall } from './call.js';
import type { IdentityProvider } from './identity-provider.js';

function authorise({ scope, method }: Rpc, caller: Caller): void {
  if (scope === 'any') return;
  const needed = SCOPES.find((name) => name === scope);
  if (!needed) throw denied(`${method.name} declares no scope, so nobody may call it`);
  if (!hasScope(caller.scopes, needed)) {
    const held = caller.scopes.join(', ');
    throw denied(`${method.name} needs the scope "${needed}", and ${quote(caller.name)} has only: ${held}`);
  }
}

/** The way into every RPC, for every listener. */
export class Gate {
  /** Calls under way. */
  active = 0;

  constructor(
    private readonly service: Service,
    private readonly provider?: IdentityProvider,
  ) {}

  /** `read` is called only once the caller has been admitted. Rejects with a KeyturnError. */
  async serve(rpc: Rpc, call: ServerCall, read: () => Promise<Message>): Promise<Message> {
    const { keyring } = this.service;
    this.active++;
    try {
      const { revision } = keyring;
      const admitted = this.admit(rpc, call);
      if (admitted) await admitted;
      const request = await read();
      // The client may have been deleted or demoted while its body was on the way.
      if (keyring.revision !== revision) await this.admit(rpc, call);
      if (call.ended) throw call.ended;
      return await rpc.invoke(request, call);
    } catch (error) {
      throw this.refusal(rpc, call, error);
    } finally {
      this.active--;
    }
  }

  private admit(rpc: Rpc, call: ServerCall): Promise<void> | undefined {
    if (rpc.scope === 'none') return undefined;
    const caller = identify(call.arrival, this.service.keyring.directory, this.provider);
    if (caller instanceof Promise) return caller.then((known) => authorise(rpc, (call.caller = known)));
    authorise(rpc, (call.caller = caller));
    return undefined;
  }

  private refusal({ method }: Rpc, call: ServerCall, cause: unknown): KeyturnError {
    const { log, signer, metrics } = this.service;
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
    else if (!method.name.startsWith('Sign'))
      log.warn('call.refused', { ...fields(), code: error.code, message: error.message });
    else if (error !== call.logged) signer.refuse(error, call);
    metrics.countCallError(error.code);
    if (error.retryAfter) call.retryAfter(error.retryAfter);
    return error;
  }
}
