import type { Message } from '@bufbuild/protobuf';
import type { KeyturnError } from '../../core/errors.js';
import type { Rpc } from '../../rpcs/rpc.js';
import { readBody } from '../http/body.js';
import { limitOf } from '../wire/body.js';
import { decodeJson } from '../wire/decoding.js';
import { finish, openCall, send, sendError } from '../http/exchange.js';
import type { Gate } from '../../rpcs/gate.js';
import { UnknownEncoding } from '../wire/grpc-wire.js';
import type { Page } from '../http/site.js';
import type { Binding } from '../http/routes.js';
import { requestFromRest, responseToRest } from './transcode.js';

/** Serves one REST route of an RPC. */
export function restPage(gate: Gate, rpc: Rpc, binding: Binding): Page {
  const { input, output } = rpc.method;
  return async (request, response, variables, query) => {
    const call = openCall(request, response);
    const read = async (): Promise<Message> => {
      const { pace } = call.ticket;
      const body = await decodeJson(input, await readBody(request, response, call, limitOf(rpc)), pace);
      return pace.run(() => requestFromRest(input, binding, { variables, query, body }));
    };
    let answer;
    try {
      answer = await gate.serve(rpc, call, read);
    } catch (error) {
      sendError(
        response,
        error as KeyturnError,
        call.headers,
        error instanceof UnknownEncoding ? 415 : undefined,
      );
      return;
    }
    if (binding.status === 204) {
      finish(response, 204, call.headers);
      return;
    }
    const text = responseToRest(output, answer);
    call.holdAnswer(text.length);
    send(response, binding.status, call.headers, text);
  };
}
