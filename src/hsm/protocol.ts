import type { AlgorithmName, KeySpec } from '../core/algorithms.js';
import type { ErrorCode } from '../core/errors.js';
import type { PublicKey } from '../core/jwk.js';
import type { Pkcs11Uri } from './uri.js';

// What the serving process and the host's threads say to each other: one line of JSON each way, in order.
// Handles and object ids travel as hex, signatures as base64url.

/** Thread n of the host talks on this descriptor plus n. Thread 0 is the manager. */
export const FIRST_FD = 3;

export interface ObjectName {
  objectId: string;
  objectLabel: string;
}

/** A private key, and the public key that its signatures must verify under. */
export interface HsmKey extends ObjectName {
  id: string;
  algorithm: AlgorithmName;
  publicKey: PublicKey;
}

export interface BoundKey extends Pick<HsmKey, 'id' | 'algorithm' | 'publicKey'> {
  handle: string;
}

export interface ConnectArgs {
  uri: Pkcs11Uri;
  parameters: string | undefined;
  /** Used if the URI names no file. */
  pin: string | undefined;
  /** PINs that the token has rejected, as HMACs under `salt`. */
  rejectedPins: string[];
  /** The PIN that last logged in, likewise. */
  acceptedPin: string | undefined;
  salt: string;
  sessions: number;
  parentPid: number;
}

export interface TokenInfo {
  label: string;
  manufacturer: string;
  model: string;
  serial: string;
  library: string;
  /** 0 if the token does not say. */
  sessionLimit: number;
  /** Those whose signing mechanism the token lists. */
  algorithms: AlgorithmName[];
}

export interface PairSummary extends ObjectName {
  /** `RSA`, a curve, or `unsupported`. */
  type: string;
}

export interface FoundPair extends ObjectName {
  publicKey: PublicKey;
  /** Undefined where the token does not say. */
  sensitive: boolean | undefined;
  extractable: boolean | undefined;
}

export interface Frame {
  session: string;
  verifyAll: boolean;
  keys: BoundKey[];
  /** An index into `keys`, and a JWT's signing input. */
  jobs: [number, string][];
}

export interface FrameResult {
  /** For the first jobs. The rest were not tried, but for the next one if there is a fault. */
  signatures: string[];
  milliseconds: number;
  fault?: FaultData;
}

/** What every thread does. */
export interface SignerOperations {
  /** Whether this thread can use the session that the manager opened for it. */
  load(args: { modulePath: string; session: string }): boolean;
  sign(frame: Frame): FrameResult;
}

/** What the manager alone does, so that no search ever races a key generation. */
export interface ManagerOperations {
  /** Opens the sessions anew and logs in. The first session is the manager's. */
  connect(args: ConnectArgs): { token: TokenInfo; sessions: string[]; acceptedPin: string | undefined };
  ping(args: null): null;
  /** Finds the key and proves that it signs. */
  bind(key: HsmKey): string;
  generate(args: KeySpec & ObjectName): PublicKey;
  inspect(name: Partial<ObjectName>): FoundPair;
  list(args: null): PairSummary[];
  /** Whether there was a private key to destroy. */
  destroy(name: ObjectName): boolean;
  /** Initialises the first blank token, unless one has the label. */
  provision(args: { modulePath: string; label: string; pinFile: string }): null;
  close(args: null): null;
}

export type Operations = SignerOperations & ManagerOperations;
export type Operation = keyof Operations;
export type Args<Op extends Operation> = Parameters<Operations[Op]>[0];
export type Result<Op extends Operation> = ReturnType<Operations[Op]>;

export interface FaultData {
  /**
   * `config`: the set-up is wrong. `label`: there are tokens, but not this one. `pin`: no login is safe.
   * `connection`: the sessions or the host are lost. `hung`: this very call timed out.
   * `refused`: the token is well, but would not do this.
   */
  kind: 'config' | 'label' | 'pin' | 'connection' | 'hung' | 'refused';
  message: string;
  /** How a caller should hear of a refusal. */
  code?: ErrorCode;
  rejectedPin?: string;
  /** The token takes no PIN at all for now, and only another login can tell when that ends. */
  barred?: boolean;
}

export type Reply = { result: unknown } | { fault: FaultData };

export class Fault extends Error {
  constructor(readonly data: FaultData) {
    super(data.message);
  }
}
