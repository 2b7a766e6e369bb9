import { messageOf, type ErrorCode } from '../../core/errors.js';
import { Fault, type FaultData } from '../protocol.js';

/** The name of the PKCS#11 return value behind an error. Not every error of the bindings has a `code`. */
export function returnValueOf(error: unknown): string | undefined {
  return error instanceof Fault ? undefined : /CKR_\w+/.exec(messageOf(error))?.[0];
}

export function describe(error: unknown): string {
  const name = returnValueOf(error);
  const code = name === 'CKR_VENDOR_DEFINED' && (error as { code?: number }).code;
  return code ? `${name} 0x${code.toString(16)}` : (name ?? messageOf(error));
}

export function refusal(message: string, code: ErrorCode = 'failed_precondition'): Fault {
  return new Fault({ kind: 'refused', message, code });
}

/** An error that nothing has explained counts as a lost connection, which recovery may cure. */
export function faultOf(error: unknown): FaultData {
  return error instanceof Fault
    ? error.data
    : { kind: 'connection', message: `the token failed: ${describe(error)}` };
}
