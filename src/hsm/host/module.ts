import { existsSync } from 'node:fs';
import graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { messageOf } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { Fault } from '../protocol.js';
import { TOKEN_ATTRIBUTES, sameText, type Pkcs11Uri, type TokenAttribute } from '../uri.js';
import { misconfigured, returnValueOf } from './faults.js';
import { lib, load, modulePath } from './library.js';

export function loadModule(parameters: string | undefined): graphene.Module {
  try {
    load();
  } catch (error) {
    const cause =
      modulePath.includes('/') && !existsSync(modulePath) ? 'there is no such file' : messageOf(error);
    throw misconfigured(`cannot load the PKCS#11 module ${quote(modulePath)}: ${cause}; check module-path`);
  }
  const module = new graphene.Module(lib);
  try {
    module.initialize({
      flags: pkcs11js.CKF_OS_LOCKING_OK,
      // The bindings drop the last character.
      ...(parameters !== undefined && { libraryParameters: `${parameters} ` }),
    });
  } catch (error) {
    const name = returnValueOf(error);
    if (name !== 'CKR_ARGUMENTS_BAD' && name !== 'CKR_CANT_LOCK') throw error;
    const cure = name === 'CKR_CANT_LOCK' ? 'it must support threads' : 'check --pkcs11-parameters';
    throw misconfigured(`the PKCS#11 module would not initialise (${name}); ${cure}`);
  }
  return module;
}

export interface TokenInSlot {
  slot: graphene.Slot;
  token: graphene.Token;
}

/** Every token that answers. One broken reader must not hide the others. */
export function tokensOf(module: graphene.Module): TokenInSlot[] {
  const slots = module.getSlots(true);
  return Array.from({ length: slots.length }, (_, index) => {
    try {
      const slot = slots.items(index);
      return [{ slot, token: slot.getToken() }];
    } catch {
      return [];
    }
  }).flat();
}

export function isInitialised({ token }: TokenInSlot): boolean {
  return (token.flags & pkcs11js.CKF_TOKEN_INITIALIZED) !== 0;
}

function matches({ slot, token }: TokenInSlot, wanted: Pkcs11Uri['attributes']): boolean {
  const { manufacturerID, libraryDescription, libraryVersion } = slot.module;
  const text = (actual: string) => (value: string) => sameText(value, actual);
  const tests: Record<TokenAttribute, (value: string) => boolean> = {
    token: text(token.label),
    serial: text(token.serialNumber),
    manufacturer: text(token.manufacturerID),
    model: text(token.model),
    'slot-id': (value) => BigInt(value) === BigInt(`0x${Buffer.from(slot.handle).reverse().toString('hex')}`),
    'slot-description': text(slot.slotDescription),
    'slot-manufacturer': text(slot.manufacturerID),
    'library-manufacturer': text(manufacturerID),
    'library-description': text(libraryDescription),
    'library-version': (value) => {
      const [major, minor = 0] = value.split('.').map(Number);
      return major === libraryVersion.major && minor === libraryVersion.minor;
    },
  };
  return TOKEN_ATTRIBUTES.every((name) => wanted[name] === undefined || tests[name](wanted[name]));
}

export function selectToken(module: graphene.Module, wanted: Pkcs11Uri['attributes']): TokenInSlot {
  const all = tokensOf(module).filter(isInitialised);
  const [first, ...more] = all.filter((each) => matches(each, wanted));
  if (first && more.length === 0) return first;
  if (first) {
    const names = [first, ...more].map(
      ({ token }) => `${quote(token.label)} (serial ${quote(token.serialNumber)})`,
    );
    throw misconfigured(`the PKCS#11 URI fits several tokens: ${names.join(', ')}; add token= or serial=`);
  }
  const asked = Object.entries(wanted).map(([name, value]) => `${name}=${quote(value)}`);
  const missing = asked.length > 0 ? `no token has ${asked.join(' and ')}` : 'there is no token';
  if (all.length === 0)
    throw new Fault({ kind: 'connection', message: `${missing}; the module shows none at all` });
  const labels = all.map(({ token }) => quote(token.label)).join(', ');
  throw new Fault({ kind: 'label', message: `${missing}; the labels that exist are ${labels}` });
}
