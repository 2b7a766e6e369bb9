import type { Message } from '@bufbuild/protobuf';
import type { KeyturnError } from '../../core/errors.js';
import type { Rpc } from '../../service/rpc.js';
import { limitOf, readBody } from '../body.js';
import { finish, openCall, send, sendError } from '../exchange.js';
import type { Gate } from '../gate.js';
import { UnknownEncoding } from '../grpc-wire.js';
import type { Page } from '../site.js';
import type { Binding } from './routes.js';
import { requestFromRest, responseToRest } from './transcode.js';

/** Serves one REST route of an RPC. */
export function restPage(gate: Gate, rpc: Rpc, binding: Binding): Page {
  const { input, output } = rpc.method;
  return async (request, response, variables, query) => {
    const call = openCall(request, response);
    const read = async (): Promise<Message> =>
      requestFromRest(input, binding, {
        variables,
        query,
        body: await readBody(request, response, limitOf(rpc)),
      });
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
    if (binding.status === 204) finish(response, 204, call.headers);
    else send(response, binding.status, call.headers, responseToRest(output, answer));
  };
}
