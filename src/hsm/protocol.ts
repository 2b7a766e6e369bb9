import type { AlgorithmName, KeySpec } from '../core/keys/algorithms.js';
import type { ErrorCode } from '../core/errors.js';
import type { PublicKey } from '../core/keys/jwk.js';
import type { HsmOptions } from './options.js';

// What the serving process and the host's threads say to each other: one line of JSON each way, in order.
// Handles and object ids travel as hex, signatures as base64url.

/** Session n has its line on this descriptor plus n. Session 0 is the manager's, and the others sign. */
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

/** How a key is asked for a signature. */
export interface SignMode {
  /** The token gets the whole input, and not its digest. */
  hashing: boolean;
  /** The buffer for the signature has no room to spare. */
  exactOutput: boolean;
}

export interface Binding extends SignMode {
  handle: string;
}

export type BoundKey = Pick<HsmKey, 'id' | 'algorithm' | 'publicKey'> & Binding;

/** Under the name that the token took, which may differ from the one asked for. */
export interface NewPair extends ObjectName {
  publicKey: PublicKey;
}

export interface ConnectArgs extends Pick<HsmOptions, 'uri' | 'pin' | 'parameters' | 'sessions'> {
  /** PINs that the token has rejected, as HMACs under `salt`. */
  rejectedPins: string[];
  /** The PIN that last logged in, likewise. */
  acceptedPin: string | undefined;
  salt: string;
  parentPid: number;
  /** Whether the module is to have its own OpenSSL. */
  bindDeeply: boolean;
}

export interface TokenInfo {
  label: string;
  manufacturer: string;
  model: string;
  serial: string;
  library: string;
  /** 0 if the token does not say. */
  sessionLimit: number;
  /** Those that it seems to sign with, by its list of mechanisms. */
  algorithms: AlgorithmName[];
}

export interface PairSummary extends ObjectName {
  /** `RSA`, a curve, a parameter set, or `unsupported`. */
  type: string;
}

export interface FoundPair extends ObjectName {
  publicKey: PublicKey;
  /** One in the token that holds the key, as DER in base64. */
  certificate?: string | undefined;
  /** Undefined where the token does not say. */
  sensitive: boolean | undefined;
  extractable: boolean | undefined;
}

export interface Imported extends ObjectName {
  method: 'creation' | 'unwrapping';
}

export interface ImportArgs extends Omit<HsmKey, 'id'> {
  /** The private key, as DER in base64. */
  pkcs8: string;
  /** To try, in this order. */
  methods: Imported['method'][];
}

export interface Frame {
  session: string;
  verifyAll: boolean;
  keys: BoundKey[];
  /** For each job, its place in `keys`, and what to sign, with a character for each byte. */
  keyIndexes: number[];
  inputs: string[];
}

export interface FrameResult {
  /** For the first jobs. The rest were not tried, but for the next one if there is a fault. */
  signatures: string[];
  milliseconds: number;
  fault?: FaultData;
}

/** What every thread does. */
export interface SignerOperations {
  /** Answered once the thread has started. */
  ready(args: null): null;
  sign(frame: Frame): FrameResult;
}

/** What the manager alone does, so that no search ever races a key generation. */
export interface ManagerOperations {
  /** Opens the sessions anew and logs in. The first session is the manager's. */
  connect(args: ConnectArgs): { token: TokenInfo; sessions: string[]; acceptedPin: string | undefined };
  ping(args: null): null;
  /** Finds the key and proves that it signs. */
  bind(key: HsmKey): Binding;
  generate(args: KeySpec & ObjectName): NewPair;
  importKey(args: ImportArgs): Imported;
  inspect(name: Partial<ObjectName>): FoundPair;
  /** The private keys that the token's own search gives for the name; without one, all. */
  list(name: Partial<ObjectName>): PairSummary[];
  /** Whether there was a private key to destroy. */
  destroy(name: ObjectName): boolean;
  /** Destroys what a generation that asked for this name may have left. */
  discard(asked: ObjectName): boolean;
  /** Initialises the first blank token, unless one has the label. */
  provision(args: { label: string; pinFile: string }): null;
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
  /** The token's own answer, if nothing explains it. */
  returnValue?: string | undefined;
  /** What the token would need in order to do this. */
  needs?: string | undefined;
  /** The key may not be used so. */
  declined?: boolean;
  restartMayCure?: boolean;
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
