import { messageOf, type ErrorCode } from '../../core/errors.js';
import { Fault, type FaultData } from '../protocol.js';

/** Standard return values that the bindings call CKR_VENDOR_DEFINED. */
const UNNAMED: Partial<Record<number, string>> = {
  0x1b: 'CKR_ACTION_PROHIBITED',
  0x140: 'CKR_CURVE_NOT_SUPPORTED',
  0x201: 'CKR_TOKEN_RESOURCE_EXCEEDED',
};

/** The name of the PKCS#11 return value behind an error. */
export function returnValueOf(error: unknown): string | undefined {
  // C_FindObjects has its number in the message, and the other calls in `code`.
  const [, name, number] = /(CKR_\w+)(?::(\d+))?/.exec(error instanceof Fault ? '' : messageOf(error)) ?? [];
  if (name !== 'CKR_VENDOR_DEFINED') return name;
  const code = Number(number ?? (error as { code?: number }).code);
  return UNNAMED[code] ?? `${name} 0x${code.toString(16)}`;
}

export function describe(error: unknown): string {
  return returnValueOf(error) ?? messageOf(error);
}

export function refusal(message: string, code: ErrorCode = 'failed_precondition', needs?: string): Fault {
  return new Fault({ kind: 'refused', message, code, needs });
}

export function misconfigured(message: string): Fault {
  return new Fault({ kind: 'config', message });
}

/** An error that nothing has explained counts as a lost connection, which recovery may cure. */
export function faultOf(error: unknown): FaultData {
  return error instanceof Fault
    ? error.data
    : { kind: 'connection', message: `the token failed: ${describe(error)}` };
}
