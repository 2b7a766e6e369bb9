import type { Message } from '@bufbuild/protobuf';
import { UnknownEncoding } from '../../admission/body.js';
import type { Gate, Rpc } from '../../admission/gate.js';
import type { KeyturnError } from '../../core/errors.js';
import { finish, openCall, send, sendError } from '../http/exchange.js';
import type { Binding } from '../http/routes.js';
import type { Page } from '../http/site.js';
import { decodeJson } from '../wire/decoding.js';
import { requestFromRest, responseToRest } from './transcode.js';

/** Serves one REST route of an RPC. */
export function restPage(gate: Gate, rpc: Rpc, binding: Binding): Page {
  const { input, output } = rpc.method;
  return async (request, response, variables, query) => {
    const call = openCall(request, response, 'rest');
    const decode = async (bytes: Buffer): Promise<Message> => {
      const body = await decodeJson(input, bytes, call.account);
      return call.account.compute(() => requestFromRest(input, binding, { variables, query, body }));
    };
    let answer;
    try {
      answer = await gate.serve(rpc, call, decode);
    } catch (error) {
      const status = error instanceof UnknownEncoding ? 415 : undefined;
      sendError(response, error as KeyturnError, call.headers, status);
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
