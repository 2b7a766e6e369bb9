/** The gRPC statuses that Keyturn answers with, and the HTTP status of each. */
export const HTTP_STATUS = {
  canceled: 499,
  invalid_argument: 400,
  deadline_exceeded: 504,
  not_found: 404,
  already_exists: 409,
  permission_denied: 403,
  resource_exhausted: 429,
  failed_precondition: 400,
  unimplemented: 501,
  internal: 500,
  unavailable: 503,
  unauthenticated: 401,
} as const;

export type ErrorCode = keyof typeof HTTP_STATUS;

/** A refusal whose message is fit for the caller. Any other error is a fault, and its message stays in the log. */
export class KeyturnError extends Error {
  readonly code: ErrorCode;
  /** Seconds after which the same call may succeed. */
  readonly retryAfter: number | undefined;

  constructor(code: ErrorCode, message: string, retryAfter?: number) {
    // Under overload most calls end here, and a stack trace would be most of their cost.
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = limit;
    this.code = code;
    this.retryAfter = retryAfter;
  }
}

/** A fault in the set-up, which no restart cures. */
export class ConfigError extends Error {}

function refusal(code: ErrorCode, retryAfter?: number): (message: string) => KeyturnError {
  return (message) => new KeyturnError(code, message, retryAfter);
}

export const invalid = refusal('invalid_argument');
export const failedPrecondition = refusal('failed_precondition');
export const notFound = refusal('not_found');
export const alreadyExists = refusal('already_exists');
export const unauthenticated = refusal('unauthenticated');
export const denied = refusal('permission_denied');
export const unavailable = refusal('unavailable', 1);

export function hasCode(error: unknown, code: ErrorCode): boolean {
  return error instanceof KeyturnError && error.code === code;
}

export function messageOf(error: unknown): string {
  // A connection tried on several addresses fails with an empty message of its own.
  if (error instanceof AggregateError && error.errors.length > 0) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** The `code` that Node and the database drivers put on their errors. */
export function systemCodeOf(error: unknown): string | undefined {
  if (error instanceof KeyturnError) return undefined;
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

/** Whether a native addon failed to load, as after `npm install --ignore-scripts` or a change of Node. */
export function isAddonMissing(error: unknown): boolean {
  return systemCodeOf(error) === 'ERR_DLOPEN_FAILED' || /bindings file|\.node'/.test(messageOf(error));
}

export function addonMissing(name: string): string {
  return `the native addon ${name} is not built for this Node; run "npm rebuild" where Keyturn is installed`;
}
