import type { Option } from 'commander';
import { ConfigError } from '../core/errors.js';
import type { Hsm } from '../hsm/hsm.js';
import { HSM_DEFAULTS, type HsmOptions } from '../hsm/options.js';
import { parsePkcs11Uri } from '../hsm/uri.js';
import { flag, milliseconds, readSwitch, switchFlag, wholeNumber } from './flags.js';

export interface TokenFlags {
  pkcs11: string;
  pkcs11Parameters?: string;
}

export interface HsmFlags {
  hsmSessions: number;
  hsmTimeout: number;
  hsmVerifyAll?: boolean;
  maxQueue: number;
}

/** Which token. */
export function tokenFlags(): Option[] {
  return [
    flag('--pkcs11 <uri>', 'the token, as an RFC 7512 URI with module-path').makeOptionMandatory(),
    flag('--pkcs11-parameters <text>', 'passed to C_Initialize, for modules such as NSS'),
  ];
}

/** How to use it. */
export function hsmFlags(): Option[] {
  return [
    flag('--hsm-sessions <n>', 'sessions to open; with two or more, one is kept for managing keys')
      .argParser(wholeNumber(1, 256))
      .default(HSM_DEFAULTS.sessions, 'the cores plus one, at most 9'),
    flag('--hsm-timeout <duration>', 'for one call to the token; key generation gets 24 times as long')
      .argParser(milliseconds)
      .default(HSM_DEFAULTS.timeout, '5s'),
    switchFlag(
      '--hsm-verify-all',
      'verify every ECDSA signature, not the last of each run; the others always are',
    ),
    flag('--max-queue <n>', 'signatures that may wait for the token')
      .argParser(wholeNumber(1, 1_000_000))
      .default(HSM_DEFAULTS.maxQueue),
  ];
}

export function tokenOptions({
  pkcs11,
  pkcs11Parameters,
}: TokenFlags): Pick<HsmOptions, 'uri' | 'pin' | 'parameters'> {
  const pin = process.env.KEYTURN_PIN;
  // So that no diagnostic report, and no child process, has it.
  delete process.env.KEYTURN_PIN;
  return { uri: parsePkcs11Uri(pkcs11), pin, parameters: pkcs11Parameters };
}

export function hsmOptions(
  flags: HsmFlags,
): Pick<HsmOptions, 'sessions' | 'timeout' | 'maxQueue' | 'verifyAll'> {
  const verifyAll = readSwitch(flags.hsmVerifyAll, '--hsm-verify-all');
  return { sessions: flags.hsmSessions, timeout: flags.hsmTimeout, maxQueue: flags.maxQueue, verifyAll };
}

/** For a command that does not wait for a token to come back. */
export async function startOnce(hsm: Hsm): Promise<void> {
  const fault = (await hsm.start())?.data;
  if (!fault) return;
  throw ['config', 'label', 'pin'].includes(fault.kind)
    ? new ConfigError(fault.message)
    : new Error(fault.message);
}
