import type graphene from 'graphene-pk11';
import pkcs11js from 'pkcs11js';
import { ALGORITHM_NAMES, ALGORITHMS, type Algorithm } from '../../core/keys/algorithms.js';
import { Fault, type ConnectArgs, type TokenInfo } from '../protocol.js';
import { returnValueOf } from './faults.js';
import { canShare } from './library.js';
import { SCHEMES, numberOf, signingMechanisms, type Mechanism } from './mechanisms.js';
import { selectToken, type TokenInSlot } from './module.js';
import { logIn, type Login } from './pin.js';

// The bindings have no names for session states.
const CKS_RO_USER_FUNCTIONS = 1;
const CKS_RW_USER_FUNCTIONS = 3;

/** Some devices refuse read-only sessions, and a write-protected one refuses the other kind. */
export function openSession({ slot, token }: TokenInSlot): graphene.Session {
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

function sessionLimit(token: graphene.Token): number {
  const limits = [token.maxSessionCount, token.maxRwSessionCount];
  return Math.min(...limits.filter((limit) => limit > 0 && limit < 0xffffffff));
}

/** Logged-in sessions on one token. */
export class Connection {
  /** The manager's own. */
  readonly session: graphene.Session;
  readonly handles: Buffer[];
  readonly login: Login | undefined;
  private readonly mechanisms: number[];
  private readonly target: TokenInSlot;

  constructor(module: graphene.Module, args: ConnectArgs) {
    this.target = selectToken(module, args.uri.attributes);
    const { slot, token } = this.target;
    this.mechanisms = module.lib.C_GetMechanismList(slot.handle);
    const first = openSession(this.target);
    this.login = this.needsLogin ? logIn(first, token, args) : undefined;
    this.session = this.reopenIfReadOnly(first);
    this.handles = [this.session.handle];
    const wanted = Math.min(args.sessions, sessionLimit(token));
    const sessions = wanted > 1 && canShare(this.session.handle) ? wanted : 1;
    while (this.handles.length < sessions) {
      const session = this.openAnother();
      if (!session) break;
      this.handles.push(session.handle);
    }
  }

  get needsLogin(): boolean {
    return (this.target.token.flags & pkcs11js.CKF_LOGIN_REQUIRED) !== 0;
  }

  get info(): TokenInfo {
    const { slot, token } = this.target;
    const { libraryDescription, libraryVersion } = slot.module;
    const limit = sessionLimit(token);
    return {
      label: token.label,
      manufacturer: token.manufacturerID,
      model: token.model,
      serial: token.serialNumber,
      library: `${libraryDescription} ${libraryVersion.major}.${libraryVersion.minor}`,
      sessionLimit: Number.isFinite(limit) ? limit : 0,
      algorithms: ALGORITHM_NAMES.filter((name) => this.maySign(ALGORITHMS[name])),
    };
  }

  lists(mechanism: Mechanism): boolean {
    return this.mechanisms.includes(numberOf(mechanism));
  }

  /** Throws unless the session and the login stand. It takes no right, and a cloud's module answers from memory. */
  check(): void {
    const { state } = this.session.lib.C_GetSessionInfo(this.session.handle);
    const loggedIn = state === CKS_RW_USER_FUNCTIONS || state === CKS_RO_USER_FUNCTIONS;
    if (this.needsLogin && !loggedIn)
      throw new Fault({ kind: 'connection', message: 'the token has logged out' });
  }

  close(): void {
    try {
      this.target.slot.closeAll();
    } catch {
      // They are already gone.
    }
  }

  private maySign(algorithm: Algorithm): boolean {
    if (signingMechanisms(algorithm).some((mechanism) => this.lists(mechanism))) return true;
    // Some modules sign PSS without listing it. Where every key is adopted, each proves itself first.
    return algorithm.scheme === 'pss' && this.lists(SCHEMES.pkcs1.sign) && !this.lists(SCHEMES.pss.generate);
  }

  /** Undefined if the token has none left: not every token states its limit. */
  private openAnother(): graphene.Session | undefined {
    try {
      const session = openSession(this.target);
      this.login?.repeatOn(session);
      return session;
    } catch (error) {
      if (returnValueOf(error) !== 'CKR_SESSION_COUNT') throw error;
      return undefined;
    }
  }

  /** A token may be write-protected only until a user logs in. The login lasts while either session is open. */
  private reopenIfReadOnly(session: graphene.Session): graphene.Session {
    const next = session.flags & pkcs11js.CKF_RW_SESSION ? undefined : this.openAnother();
    if (next) session.close();
    return next ?? session;
  }
}
