/** A gRPC status in snake_case, as the REST API writes it. */
export type ErrorCode =
  | 'canceled'
  | 'unknown'
  | 'invalid_argument'
  | 'deadline_exceeded'
  | 'not_found'
  | 'already_exists'
  | 'permission_denied'
  | 'resource_exhausted'
  | 'failed_precondition'
  | 'aborted'
  | 'out_of_range'
  | 'unimplemented'
  | 'internal'
  | 'unavailable'
  | 'data_loss'
  | 'unauthenticated';

/** Every failure of the client. Act on `code`; the message is for people and may change. */
export class KeyturnError extends Error {
  override readonly name = 'KeyturnError';
  readonly code: ErrorCode;
  /** Seconds after which the same call may succeed, where the server says. */
  readonly retryAfter: number | undefined;
  /** Finds the call in the server's log. Undefined if the server did not answer. */
  readonly requestId: string | undefined;

  constructor(
    code: ErrorCode,
    message: string,
    details: { retryAfter?: number | undefined; requestId?: string | undefined } = {},
  ) {
    super(message);
    this.code = code;
    this.retryAfter = details.retryAfter;
    this.requestId = details.requestId;
  }
}
