import { ConfigError, KeyturnError } from '../core/errors.js';

/** 69 and 78 are sysexits' EX_UNAVAILABLE and EX_CONFIG: a retry may cure the first, and never the second. */
export const EXIT = { failure: 1, usage: 2, unavailable: 69, config: 78 } as const;

export class ExitError extends Error {
  constructor(
    readonly kind: keyof typeof EXIT,
    message: string,
  ) {
    super(message);
  }
}

export function usage(message: string): ExitError {
  return new ExitError('usage', message);
}

export function exitCodeOf(error: unknown): number {
  if (error instanceof ExitError) return EXIT[error.kind];
  if (error instanceof KeyturnError && error.code === 'invalid_argument') return EXIT.usage;
  return error instanceof ConfigError ? EXIT.config : EXIT.failure;
}
