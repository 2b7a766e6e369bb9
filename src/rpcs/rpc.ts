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
import type { Call } from '../callers/caller.js';
import type { Author } from '../core/audit.js';
import { redact } from '../core/secrets.js';
import { checkText } from '../core/text.js';
import { scope } from '../gen/keyturn/v1/options_pb.js';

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

/** Where gRPC and Connect call the method. */
export function pathOf({ parent, name }: DescMethodUnary): string {
  return `/${parent.typeName}/${name}`;
}

export function authorOf(call: Call, reason: string): Author {
  const { caller, requestId, traceparent } = call;
  return {
    actor: caller.name,
    reason: redact(checkText('reason', reason, 1024)) || null,
    requestId,
    traceparent,
    confirm: () => call.confirm(),
  };
}
