export type LogFields = Record<string, unknown>;

/** `event` is a stable dotted name, such as `jwt.signed`. */
export interface Log {
  info(event: string, fields?: LogFields): void;
  warn(event: string, fields?: LogFields): void;
  error(event: string, fields?: LogFields): void;
}

const ignore = (): void => undefined;

/** For commands whose standard output is their result. */
export const NO_LOG: Log = { info: ignore, warn: ignore, error: ignore };
