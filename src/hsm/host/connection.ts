import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHM_NAMES, ALGORITHMS } from '../../core/algorithms.js';
import { Fault, type ConnectArgs, type TokenInfo } from '../protocol.js';
import { returnValueOf } from './faults.js';
import { SCHEMES } from './mechanisms.js';
import { selectToken, type Place } from './module.js';
import { logIn } from './pin.js';

// The bindings have no names for session states.
const CKS_RO_USER_FUNCTIONS = 1;
const CKS_RW_USER_FUNCTIONS = 3;

/** Some devices refuse read-only sessions, and a write-protected one refuses the other kind. */
export function openSession({ slot, token }: Place): graphene.Session {
  const open = (flags: number): graphene.Session =>
    // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- graphene types these bits as an enum
    slot.open(pkcs11js.CKF_SERIAL_SESSION | flags);
  try {
    return open(pkcs11js.CKF_RW_SESSION);
  } catch (error) {
    const flagged = (token.flags & pkcs11js.CKF_WRITE_PROTECTED) !== 0;
    if (!flagged && returnValueOf(error) !== 'CKR_TOKEN_WRITE_PROTECTED') throw error;
    return open(0);
  }
}

/** Undefined if the token has none left: not every token states its limit. */
function openAnother(place: Place): graphene.Session | undefined {
  try {
    return openSession(place);
  } catch (error) {
    if (returnValueOf(error) !== 'CKR_SESSION_COUNT') throw error;
    return undefined;
  }
}

/** A token may be write-protected only until a user logs in. The login lasts while either session is open. */
function reopenIfReadOnly(place: Place, session: graphene.Session): graphene.Session {
  const next = session.flags & pkcs11js.CKF_RW_SESSION ? undefined : openAnother(place);
  if (next) session.close();
  return next ?? session;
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
  readonly acceptedPin: string | undefined;
  private readonly place: Place;

  constructor(module: graphene.Module, args: ConnectArgs) {
    this.place = selectToken(module, args.uri.attributes);
    const { slot, token } = this.place;
    this.mechanisms = module.lib.C_GetMechanismList(slot.handle);
    const first = openSession(this.place);
    this.acceptedPin = this.needsLogin ? logIn(first, token, args) : undefined;
    this.session = reopenIfReadOnly(this.place, first);
    this.handles = [this.session.handle];
    while (this.handles.length < Math.min(args.sessions, sessionLimit(token))) {
      const session = openAnother(this.place);
      if (!session) break;
      this.handles.push(session.handle);
    }
  }

  get needsLogin(): boolean {
    return (this.place.token.flags & pkcs11js.CKF_LOGIN_REQUIRED) !== 0;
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
    if (this.needsLogin && !loggedIn)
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
