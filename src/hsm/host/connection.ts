import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHM_NAMES, ALGORITHMS } from '../../core/algorithms.js';
import { Fault, type ConnectArgs, type TokenInfo } from '../protocol.js';
import { returnValueOf } from './faults.js';
import { SCHEMES } from './mechanisms.js';
import { selectToken, type Place } from './module.js';
import { logIn, needsLogin } from './pin.js';

// The bindings have no names for session states.
const CKS_RO_USER_FUNCTIONS = 1;
const CKS_RW_USER_FUNCTIONS = 3;

/** Some devices refuse read-only sessions, and a write-protected one refuses the other kind. */
export function openSession({ slot, token }: Place): graphene.Session {
  const writable = (token.flags & pkcs11js.CKF_WRITE_PROTECTED) === 0;
  // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- graphene types these bits as an enum
  return slot.open(pkcs11js.CKF_SERIAL_SESSION | (writable ? pkcs11js.CKF_RW_SESSION : 0));
}

function sessionLimit(token: graphene.Token): number {
  const limits = [token.maxSessionCount, token.maxRwSessionCount];
  return Math.min(...limits.filter((limit) => limit > 0 && limit < 0xffffffff));
}

/** Logged-in sessions on one token. */
export class Connection {
  /** The manager's own. */
  readonly session: graphene.Session;
  readonly handles: Buffer[];
  readonly mechanisms: number[];
  private readonly place: Place;

  constructor(module: graphene.Module, args: ConnectArgs) {
    this.place = selectToken(module, args.uri.attributes);
    const { slot, token } = this.place;
    this.mechanisms = module.lib.C_GetMechanismList(slot.handle);
    this.session = openSession(this.place);
    if (needsLogin(token)) logIn(this.session, token, args);
    this.handles = [this.session.handle];
    try {
      while (this.handles.length < Math.min(args.sessions, sessionLimit(token))) {
        this.handles.push(openSession(this.place).handle);
      }
    } catch (error) {
      // Not every token states its limit.
      if (returnValueOf(error) !== 'CKR_SESSION_COUNT') throw error;
    }
  }

  get info(): TokenInfo {
    const { slot, token } = this.place;
    const { libraryDescription, libraryVersion } = slot.module;
    const limit = sessionLimit(token);
    return {
      label: token.label,
      manufacturer: token.manufacturerID,
      model: token.model,
      serial: token.serialNumber,
      library: `${libraryDescription} ${libraryVersion.major}.${libraryVersion.minor}`,
      sessionLimit: Number.isFinite(limit) ? limit : 0,
      algorithms: ALGORITHM_NAMES.filter((name) =>
        this.mechanisms.includes(SCHEMES[ALGORITHMS[name].scheme].sign),
      ),
    };
  }

  /** Throws unless the token answers and the login stands. */
  check(): void {
    const { lib, handle } = this.session;
    const { token } = this.place;
    const { state } = lib.C_GetSessionInfo(handle);
    const loggedIn = state === CKS_RW_USER_FUNCTIONS || state === CKS_RO_USER_FUNCTIONS;
    if (needsLogin(token) && !loggedIn)
      throw new Fault({ kind: 'connection', message: 'the token has logged out' });
    try {
      // A module may answer for its sessions from memory, but random bytes come from the device.
      if (token.flags & pkcs11js.CKF_RNG) lib.C_GenerateRandom(handle, Buffer.alloc(8));
    } catch (error) {
      if (!/NOT_SUPPORTED|NO_RNG/.test(returnValueOf(error) ?? '')) throw error;
    }
  }

  close(): void {
    try {
      this.place.slot.closeAll();
    } catch {
      // They are already gone.
    }
  }
}
