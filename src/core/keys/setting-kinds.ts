import { checkDuration } from '../duration.js';
import { invalid } from '../errors.js';
import { quote } from '../text.js';

/** One row of the table in settings.ts. */
export interface Setting<Value = unknown> {
  readonly kind: 'text' | 'texts' | 'number' | 'duration' | 'switch';
  /** Null if the setting is absent until it is given. */
  readonly default: Value;
  /** For the command line. */
  readonly help: string;
  /** The values that this version knows, where a later one may know more. */
  readonly choices?: readonly unknown[];
  /** It can be given at creation only. */
  readonly fixed?: true;
  /** Refuses a bad value. `field` is the name that the API uses. */
  check?(value: NonNullable<Value>, field: string): void;
}

function checkChoice(choices: readonly string[], value: string, field: string): void {
  if (!choices.includes(value))
    throw invalid(`${field} ${quote(value)} is not supported; use one of ${choices.join(', ')}`);
}

export function choice<Name extends string>(
  choices: readonly Name[],
  usual: NoInfer<Name>,
  help: string,
): Setting<Name> {
  return {
    kind: 'text',
    default: usual,
    help,
    choices,
    check: (value, field) => checkChoice(choices, value, field),
  };
}

/** A list of any of `choices`, each once at most. */
export function anyOf<Name extends string>(choices: readonly Name[], help: string): Setting<Name[]> {
  const check = (values: Name[], field: string): void => {
    for (const value of values) checkChoice(choices, value, field);
    if (new Set(values).size < values.length) throw invalid(`${field} has an entry twice; give it once`);
  };
  return { kind: 'texts', default: [], help, choices, check };
}

export function optionalText(
  check: (value: string, field: string) => void,
  help: string,
): Setting<string | null> {
  return { kind: 'text', default: null, help, check };
}

/** A whole number from 1 to `most`. */
export function count(usual: number, most: number, help: string): Setting<number> {
  const check = (value: number, field: string): void => {
    if (value < 1 || value > most) throw invalid(`${field} must be from 1 to ${most}, not ${value}`);
  };
  return { kind: 'number', default: usual, help, check };
}

/** In seconds. It may be 0 only if that is its default. */
export function duration(usual: number, help: string): Setting<number> {
  const least = Math.min(usual, 1);
  return {
    kind: 'duration',
    default: usual,
    help,
    check: (value, field) => checkDuration(field, value, least),
  };
}

/** In seconds. 0 turns it off, as does leaving it out. */
export function optionalDuration(help: string): Setting<number | null> {
  return { kind: 'duration', default: null, help, check: (value, field) => checkDuration(field, value) };
}

export function onOff(help: string): Setting<boolean> {
  return { kind: 'switch', default: false, help };
}

export function fixedAtCreation<Value>(setting: Setting<Value>): Setting<Value> {
  return { ...setting, fixed: true };
}
