export type LogFields = Record<string, unknown>;

/** `event` is a stable dotted name, such as `jwt.signed`. */
export interface Log {
  info(event: string, fields?: LogFields): void;
  warn(event: string, fields?: LogFields): void;
  error(event: string, fields?: LogFields): void;
}

/** A log that a JWT can wait for. */
export interface SigningLog extends Log {
  /** Why no line can be written now, if none can. */
  readonly problem: string | undefined;
  /** Whether lines are waiting for the log's reader. */
  readonly isBehind: boolean;
  /** As `info`, and resolves once the line is written. Lines that travel together share one promise. */
  record(event: string, fields: LogFields): Promise<void> | undefined;
}

const ignore = (): undefined => undefined;

/** For commands whose standard output is their result. */
export const NO_LOG: SigningLog = {
  info: ignore,
  warn: ignore,
  error: ignore,
  record: ignore,
  problem: undefined,
  isBehind: false,
};
