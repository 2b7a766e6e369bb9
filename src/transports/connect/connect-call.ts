import type { Message } from '@bufbuild/protobuf';
import { ConnectError, type HandlerContext } from '@connectrpc/connect';
import type { KeyturnError } from '../../core/errors.js';
import type { ServerCall } from '../../rpcs/call.js';
import type { Gate } from '../../rpcs/gate.js';
import type { Rpc } from '../../rpcs/rpc.js';
import { headerOf, openCall, type Request, type Response } from '../http/exchange.js';
import { connectTimeoutOf, grpcTimeoutOf, within } from '../wire/deadline.js';
import { notValid } from '../wire/decoding.js';
import { grpcStatusOf, statusNamed } from '../wire/grpc-wire.js';
import { formatOf, screenedBody } from './request.js';

/**
 * One call on its way through Connect, which reads a body before any handler runs. So the call enters the gate when
 * Connect asks for the body, and goes on when Connect hands over the message.
 */
export class ConnectCall {
  readonly call: ServerCall;
  private served: Promise<Message> | undefined;
  private decoding:
    { since: number; resolve(message: Message): void; reject(error: KeyturnError): void } | undefined;

  constructor(
    private readonly gate: Gate,
    private readonly rpc: Rpc,
    private readonly request: Request,
    private readonly response: Response,
  ) {
    this.call = openCall(request, response);
  }

  async *body(): AsyncGenerator<Buffer> {
    yield await new Promise<Buffer>((hand, refuse) => {
      this.served = this.serve(hand);
      this.served.catch(refuse);
    });
  }

  async answer(message: Message, { responseHeader }: HandlerContext): Promise<Message> {
    if (this.decoding) this.call.ticket.pace.spend(performance.now() - this.decoding.since);
    this.decoding?.resolve(message);
    const answer = await (this.served as Promise<Message>);
    for (const header of Object.entries(this.call.headers)) responseHeader.set(...header);
    return answer;
  }

  /** Lets the call out of the gate, if Connect has refused the body by itself. */
  finish(): void {
    this.decoding?.reject(notValid(this.rpc.method.input));
  }

  private async serve(hand: (body: Buffer) => void): Promise<Message> {
    const { gate, rpc, request, response, call } = this;
    const { enveloped } = formatOf(request);
    const read = async (): Promise<Message> => {
      const body = await screenedBody(rpc, request, response, call);
      // Past its deadline the call has been answered, and Connect would never come back for it.
      const gone = call.gone();
      if (gone) throw gone;
      hand(body);
      return new Promise(
        (resolve, reject) => (this.decoding = { since: performance.now(), resolve, reject }),
      );
    };
    try {
      const timeout = enveloped
        ? grpcTimeoutOf(headerOf(request, 'grpc-timeout'))
        : connectTimeoutOf(headerOf(request, 'connect-timeout-ms'));
      return await within(timeout, call, gate.serve(rpc, call, read));
    } catch (cause) {
      const error = cause as KeyturnError;
      // The headers go in the error itself, where a gRPC client looks for them.
      throw new ConnectError(
        error.message,
        enveloped ? grpcStatusOf(error) : statusNamed(error.code),
        call.headers,
      );
    }
  }
}
