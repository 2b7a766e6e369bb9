import { constants } from 'node:os';
import { Command } from 'commander';
import { hasCode, messageOf } from '../core/errors.js';
import { NO_LOG } from '../core/log.js';
import { printable, quote, snakeCase } from '../core/text.js';
import type { Trial } from '../hsm/self-test.js';
import { findExisting } from '../hsm/existing-key.js';
import type { Hsm } from '../hsm/hsm.js';
import { parseKeyUri, parseObjectId } from '../hsm/key-names.js';
import { HSM_DEFAULTS } from '../hsm/options.js';
import type { FoundPair, ObjectName, PairSummary, TokenInfo } from '../hsm/protocol.js';
import { withFlags } from './flags.js';
import {
  hsmFlags,
  startOnce,
  tokenFlags,
  tokenOptions,
  type HsmFlags,
  type TokenFlags,
} from './hsm-flags.js';

type Flags = TokenFlags & Pick<HsmFlags, 'hsmSessions' | 'hsmTimeout'> & { json?: boolean; key?: string };

const HELP = `
For each algorithm it generates a key in the token, signs, verifies and destroys the key. With --key it signs with
that key instead, and changes nothing. For each algorithm that does not work it says what the token would need.

Exit codes:
  0   at least one algorithm works, and the token cleanly declines the rest
  1   none works, one broke, or the token is away
  78  the URI, the module or the PIN is wrong

Example:
  keyturn doctor --pkcs11 'pkcs11:token=prod?module-path=/usr/lib/softhsm/libsofthsm2.so&pin-source=/run/secrets/pin'`;

function tokenLines(token: TokenInfo, sessions: number): string[] {
  return [
    `Token     ${token.label}`,
    `Device    ${token.manufacturer}, ${token.model}, serial ${token.serial}`,
    `Module    ${token.library}`,
    `Sessions  ${sessions} in use, limit ${token.sessionLimit || 'not stated'}`,
  ];
}

function keyLines(keys: PairSummary[]): string[] {
  if (keys.length === 0) return ['Key pairs: none'];
  const width = keys.reduce((most, { objectId }) => Math.max(most, objectId.length), 'OBJECT ID'.length);
  return [{ type: 'KEY PAIR', objectId: 'OBJECT ID', objectLabel: 'LABEL' }, ...keys].map(
    ({ type, objectId, objectLabel }) => `${type.padEnd(11)}  ${objectId.padEnd(width)}  ${objectLabel}`,
  );
}

function trialLine(algorithm: string, result: string, message = ''): string {
  return `${algorithm.padEnd(11)}  ${result.padEnd(11)}  ${message}`.trimEnd();
}

function trialLines({ algorithm, result, message, needs }: Trial): string[] {
  return [trialLine(algorithm, result, message), ...(needs ? [trialLine('', '', `it needs ${needs}`)] : [])];
}

/** The names that the text may stand for, the likeliest first. */
function namesIn(text: string, token: TokenInfo): Partial<ObjectName>[] {
  if (text.trim() === '') return [];
  if (/^\s*pkcs11:/i.test(text)) return parseKeyUri(text, token);
  try {
    return [{ objectLabel: text }, { objectId: parseObjectId(text, '--key') }];
  } catch {
    return [{ objectLabel: text }];
  }
}

async function findKey(hsm: Hsm, text: string, token: TokenInfo): Promise<FoundPair> {
  const names = namesIn(text, token);
  try {
    if (names.length > 0) return await findExisting(hsm, names);
  } catch (error) {
    if (!hasCode(error, 'not_found')) throw new Error(messageOf(error), { cause: error });
  }
  throw new Error(`--key ${quote(text)} names no private key in the token; give its label, object id or URI`);
}

function toJson(report: object): string {
  const renamed = (_: string, value: unknown): unknown =>
    value?.constructor === Object
      ? Object.fromEntries(Object.entries(value).map(([name, member]) => [snakeCase(name), member]))
      : value;
  return JSON.stringify(report, renamed);
}

function problemWith(trials: Trial[], withKey: boolean): string | undefined {
  const leftover = trials.find((trial) => trial.leftover)?.leftover;
  if (leftover)
    return `the trial key ${leftover.objectLabel} may still be in the token; delete it with the vendor's tool`;
  const failed = trials.filter(({ result }) => result === 'failed').map(({ algorithm }) => algorithm);
  if (failed.length > 0) return `the token failed with ${failed.join(', ')}`;
  if (trials.some(({ result }) => result === 'ok')) return undefined;
  if (withKey) return 'the token signed nothing with that key';
  return "the token made no key; make one with the vendor's tool, check it with --key, and adopt it";
}

/** Aborts with the signal's name. The process lives on, to destroy the key that is on trial. */
function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(name, () => {
      process.stderr.write('keyturn: stopping as soon as the trial key is destroyed\n');
      controller.abort(name);
    });
  }
  // Nor must a reader that has gone, as with `| head`, end it.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  return controller.signal;
}

async function examine(hsm: Hsm, { json, key }: Flags): Promise<void> {
  const { tryAlgorithms, tryKey } = await import('../hsm/self-test.js');
  const print = (...lines: string[]): boolean =>
    process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
  const show = json ? () => undefined : print;

  await startOnce(hsm);
  const { sessions } = hsm.status;
  const token = hsm.status.token as TokenInfo;
  const keys = (await hsm.list()).sort((a, b) => a.objectLabel.localeCompare(b.objectLabel));
  show(...tokenLines(token, sessions), '', ...keyLines(keys), '');
  const pair = key === undefined ? undefined : await findKey(hsm, key, token);
  show(trialLine('ALGORITHM', 'RESULT'));

  const signal = interruption();
  const trials: Trial[] = [];
  for await (const trial of pair ? tryKey(hsm, pair, signal) : tryAlgorithms(hsm, signal)) {
    trials.push(trial);
    show(...trialLines(trial));
  }
  const problem = problemWith(trials, pair !== undefined);
  const ok = !problem && !signal.aborted;
  if (json)
    print(toJson({ ok, token: { ...token, algorithms: undefined, sessions }, keys, algorithms: trials }));
  if (signal.aborted && !trials.at(-1)?.leftover)
    process.exitCode = 128 + constants.signals[signal.reason as NodeJS.Signals];
  else if (problem) throw new Error(problem);
}

export function doctorCommand(): Command {
  const tuning = hsmFlags().filter(({ long }) => long === '--hsm-sessions' || long === '--hsm-timeout');
  return withFlags(new Command('doctor'), [...tokenFlags(), ...tuning])
    .option('--key <name>', 'test with this key of the token: its label, object id or URI')
    .option('--json', 'print the report as JSON')
    .description('report a token, its key pairs and the algorithms that work on it')
    .addHelpText('after', HELP)
    .action(async (flags: Flags) => {
      const { Hsm } = await import('../hsm/hsm.js');
      const hsm = new Hsm(
        { ...HSM_DEFAULTS, ...tokenOptions(flags), sessions: flags.hsmSessions, timeout: flags.hsmTimeout },
        NO_LOG,
      );
      try {
        await examine(hsm, flags);
      } finally {
        await hsm.close();
      }
    });
}
