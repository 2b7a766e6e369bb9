import { InvalidArgumentError, Option, type Command } from 'commander';
import { parseDuration } from '../core/duration.js';
import { ConfigError } from '../core/errors.js';

function variableOf({ long = '' }: Option): string {
  return `KEYTURN_${long.slice(2).replaceAll('-', '_').toUpperCase()}`;
}

/** A flag that can also be set by its `KEYTURN_*` variable. An empty variable counts as unset. */
export function flag(usage: string, description: string): Option {
  const option = new Option(usage, description);
  return process.env[variableOf(option)] === '' ? option : option.env(variableOf(option));
}

/** A flag without a value. Commander would take any value of its variable for yes, even "false". */
export function switchFlag(usage: string, description: string): Option {
  const option = new Option(usage, description);
  option.description += ` (env: ${variableOf(option)})`;
  return option;
}

export function readSwitch(given: boolean | undefined, name: string): boolean {
  const variable = variableOf(new Option(name));
  const value = process.env[variable]?.trim().toLowerCase() ?? '';
  if (given ?? ['1', 'true', 'yes', 'on'].includes(value)) return true;
  if (['', '0', 'false', 'no', 'off'].includes(value)) return false;
  throw new ConfigError(`${variable} must be true or false`);
}

/** Variables that no flag reads, though they start as one does. Others may be Kubernetes', or a client command's. */
export function mistypedVariables({ options }: Command): string[] {
  const known = [...options.map(variableOf), 'KEYTURN_PIN'];
  const family = (name: string): string => name.slice(0, 'KEYTURN_'.length + 3);
  return Object.keys(process.env).filter(
    (name) => !known.includes(name) && known.some((each) => family(each) === family(name)),
  );
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${least} to ${most}.`);
  };
}

/** Reads a duration, as milliseconds. */
export function milliseconds(text: string): number {
  try {
    const seconds = parseDuration('it', text);
    if (seconds >= 0.1 && seconds <= 3600) return Math.round(seconds * 1000);
  } catch {
    // Its message would suggest durations that are too long here.
  }
  throw new InvalidArgumentError('It must be a duration from 0.1s to 1h, such as 0.5s, 30s or 2m.');
}

/** As `milliseconds`, with 0 for none. */
export function millisecondsOrOff(text: string): number {
  return /^(off|0[smh]?)$/.test(text) ? 0 : milliseconds(text);
}

export function databaseFlag(description = 'a SQLite file, or a postgres:// URL'): Option {
  return flag('--database <db>', description).makeOptionMandatory();
}

export function withFlags(command: Command, options: Option[]): Command {
  return options.reduce((target, option) => target.addOption(option), command);
}
