import graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { refusal } from './faults.js';
import { openSession } from './connection.js';
import { isInitialised, tokensOf } from './module.js';

const LABEL_BYTES = 32;

/** Makes a development token, whose security officer has the user's PIN. Each step can follow an interrupted run. */
export function provision(module: graphene.Module, label: string, pin: string): void {
  const named = (): ReturnType<typeof tokensOf> =>
    tokensOf(module).filter(({ token }) => token.label === label);
  if (named().length === 0) {
    const blank = tokensOf(module).find((each) => !isInitialised(each));
    if (!blank) throw refusal('the module has no free slot');
    // graphene's own initToken throws after it has succeeded.
    module.lib.C_InitToken(
      blank.slot.handle,
      pin,
      label + ' '.repeat(LABEL_BYTES - Buffer.byteLength(label)),
    );
  }
  for (const each of named()) {
    if (each.token.flags & pkcs11js.CKF_USER_PIN_INITIALIZED) continue;
    const session = openSession(each);
    session.login(pin, graphene.UserType.SO);
    session.initPin(pin);
    session.close();
  }
}
