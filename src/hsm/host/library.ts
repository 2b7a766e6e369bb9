import { constants } from 'node:os';
import pkcs11js from 'pkcs11js';
import { returnValueOf } from './faults.js';

/** This thread's one way into the module. It is held for the thread's life: collecting it would unload the module. */
export const lib = new pkcs11js.PKCS11();
export const modulePath = process.argv[3] as string;
let loaded = false;

/**
 * Node exports its own OpenSSL, which would take the place of the module's. The bindings load with no flags, so this
 * comes first, and has the module look among its own libraries before Node's.
 */
export function bindDeeply(path = modulePath): void {
  const { RTLD_NOW, RTLD_DEEPBIND } = constants.dlopen;
  const RTLD_NODELETE = 0x1000;
  try {
    // Only glibc has the flag.
    if (RTLD_DEEPBIND) process.dlopen({ exports: {} }, path, RTLD_NOW | RTLD_DEEPBIND | RTLD_NODELETE);
  } catch {
    // It is no Node addon, but it stays loaded. Any other fault shows at `load`.
  }
}

export function load(): void {
  if (!loaded) lib.load(modulePath);
  loaded = true;
}

let second: pkcs11js.PKCS11 | undefined;

/** C_Initialize should hold for the whole process, but p11-kit makes a new module for each load, as in each thread. */
export function canShare(session: Buffer): boolean {
  try {
    if (!second) (second = new pkcs11js.PKCS11()).load(modulePath);
    second.C_GetSessionInfo(session);
    return true;
  } catch (error) {
    if (returnValueOf(error) === 'CKR_CRYPTOKI_NOT_INITIALIZED') return false;
    throw error;
  }
}
