// This folder has the handlers: one function for each RPC, from a request's message to its answer's fields. A handler
// may use every part of the service. It gets only calls that the gate has admitted, and never learns which listener or
// protocol they came by.

import {
  getOption,
  type DescMessage,
  type DescMethodUnary,
  type DescService,
  type MessageInitShape,
  type MessageShape,
} from '@bufbuild/protobuf';
import type { Call } from '../admission/call.js';
import type { Rpc } from '../admission/gate.js';
import type { Author } from '../core/audit.js';
import { redact } from '../core/secrets.js';
import { checkText } from '../core/text.js';
import { scope, signs } from '../gen/keyturn/v1/options_pb.js';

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
  return service.methods.map((method) => ({
    method: method as DescMethodUnary,
    scope: getOption(method, scope),
    signs: getOption(method, signs),
    handler: handlers[method.localName] as Handler<DescMethodUnary>,
  }));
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
    warn: (message) => call.warn(message),
  };
}
