import {
  create,
  getOption,
  type DescMessage,
  type DescMethodUnary,
  type DescService,
  type Message,
  type MessageInitShape,
  type MessageShape,
} from '@bufbuild/protobuf';
import type { Author } from '../core/audit.js';
import type { Scope } from '../core/clients.js';
import type { KeyturnError } from '../core/errors.js';
import type { Policy } from '../core/policy.js';
import { checkText, redact } from '../core/text.js';
import { scope } from '../gen/keyturn/v1/options_pb.js';

export interface Caller {
  readonly id: string;
  readonly name: string;
  readonly scopes: readonly Scope[];
  readonly policy: Policy | null;
}

/** One call, whichever listener it came by. */
export interface Call {
  readonly caller: Caller;
  readonly requestId: string;
  readonly traceparent: string | undefined;
  /** The last refusal that has been logged, so that the listener does not log it again. */
  logged: KeyturnError | undefined;
  /** Why the answer is no longer wanted, if it is not. */
  gone(): KeyturnError | undefined;
  /** Adds a `keyturn-warning` header to the answer. */
  warn(message: string): void;
  /** Adds a `Retry-After` header to the answer. */
  retryAfter(seconds: number): void;
}

/** An RPC as every listener mounts it. */
export interface Rpc {
  readonly method: DescMethodUnary;
  /** The method's `scope` option; empty if it has none. */
  readonly scope: string;
  invoke(request: Message, call: Call): Promise<Message>;
}

type Handler<Method> = Method extends {
  input: infer In extends DescMessage;
  output: infer Out extends DescMessage;
}
  ? (request: MessageShape<In>, call: Call) => MessageInitShape<Out> | Promise<MessageInitShape<Out>>
  : never;

export type Handlers<Service extends DescService> = {
  [Name in keyof Service['method']]: Handler<Service['method'][Name]>;
};

export function implement<Service extends DescService>(service: Service, handlers: Handlers<Service>): Rpc[] {
  return service.methods.map((method) => {
    const handler = handlers[method.localName] as Handler<DescMethodUnary>;
    return {
      method: method as DescMethodUnary,
      scope: getOption(method, scope),
      invoke: async (request, call) => create(method.output, await handler(request, call)),
    };
  });
}

export function authorOf({ caller, requestId, traceparent }: Call, reason: string): Author {
  return {
    actor: caller.name,
    reason: redact(checkText('reason', reason, 1024)) || null,
    requestId,
    traceparent,
  };
}
