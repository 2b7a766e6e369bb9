import pkcs11js from 'pkcs11js';

/** This thread's one way into the module. It is held for the thread's life: collecting it would unload the module. */
export const lib = new pkcs11js.PKCS11();
let loaded = false;

export function load(modulePath: string): void {
  if (!loaded) lib.load(modulePath);
  loaded = true;
}
