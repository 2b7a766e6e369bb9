import { execFileSync } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { SoftHsmToken } from '../../src/hsm/softhsm.js';

/** What `set` takes, with the value that means a well-behaved token. */
const DIALECTS = {
  /** No token is in the slot. Prefer `remove` and `restore`. */
  removed: false,
  /** Searches find nothing. */
  hideObjects: false,
  /** Keys that other processes make are unseen until the module is initialised again. Set it before the login. */
  staleObjects: false,
  rawPoints: false,
  paddedModuli: false,
  /** Signatures lose their leading zeros. */
  shortSignatures: false,
  /** So many signatures get a flipped bit; -1 for all. */
  corruptSignatures: 0,
  refuseReadOnly: false,
  writeProtected: false,
  writeProtectedUntilLogin: false,
  /** The token needs no login, and fails one. So it has no private objects. */
  noLogin: false,
  hiddenSessionLimit: 0,
  statedSessionLimit: 0,
  /** A CKA_ number that key generation does not know. */
  refuseAttribute: 0,
  /** A CKM_ number that the token does not list, or -1 for CKM_RSA_PKCS_KEY_PAIR_GEN, which is 0. */
  lacksMechanism: 0,
  /** A CKM_ number with which signing ends the process. */
  crashesOnMechanism: 0,
  choosesId: false,
  extractableKeys: false,
  /** Wrong PINs in a row that lock the token; 0 for never. */
  pinTries: 0,
  /** Wrong PINs in a row so far. */
  pinFailures: 0,
  /** A wrong PIN is answered with CKR_FUNCTION_FAILED. */
  vagueRejection: false,
  /** No flag tells of wrong PINs, or of the lock. */
  hidesPinCount: false,

  // The rest are in imitations.h.
  /** The mechanisms that take a digest are refused. */
  hashingOnly: false,
  unlistedDigestMechanisms: false,
  unlistedPss: false,
  cannotGenerate: false,
  /** A P-521 point comes behind 04 85. */
  shortPointHeader: false,
  /** A key that has signed cannot be destroyed by the same process. */
  holdsUsedKeys: false,
  /** Ed25519 fails with room to spare for its signature. */
  exactOutput: false,
  /** Ed25519 must be asked for as `edwards25519`. */
  curveByName: false,
  /** A search with a key type finds nothing. */
  noSearchByType: false,
  /** CKA_UNWRAP in an RSA template, even as false, makes a wrap key. */
  unwrapMakesWrapKey: false,
  /** With a CKA_ID of other than two bytes, a generation fails and leaves its key. */
  shortIdsOnly: false,
  namedYubico: false,
  labelIsId: false,
  /** A search that has a CKA_ID passes over the label. */
  searchesByIdAlone: false,
  /** A search for certificates is refused. */
  noCertificates: false,
  /** A search for every certificate never runs out. */
  endlessCertificates: false,
  /** A CKA_ID must be letters and digits. */
  textIdsOnly: false,
  loginPerSession: false,
  mlDsa: false,
};

const CALLS = [
  'C_Initialize',
  'C_Finalize',
  'C_GetSlotList',
  'C_GetTokenInfo',
  'C_GetMechanismList',
  'C_OpenSession',
  'C_CloseAllSessions',
  'C_GetSessionInfo',
  'C_Login',
  'C_GenerateRandom',
  'C_FindObjectsInit',
  'C_FindObjects',
  'C_GetAttributeValue',
  'C_GenerateKeyPair',
  'C_CreateObject',
  'C_UnwrapKey',
  'C_DestroyObject',
  'C_SignInit',
  'C_Sign',
] as const;

const RETURN_VALUES = {
  CKR_GENERAL_ERROR: 0x5,
  CKR_FUNCTION_FAILED: 0x6,
  CKR_DATA_LEN_RANGE: 0x21,
  CKR_DEVICE_ERROR: 0x30,
  CKR_DEVICE_MEMORY: 0x31,
  CKR_KEY_HANDLE_INVALID: 0x60,
  CKR_OPERATION_ACTIVE: 0x90,
  CKR_USER_NOT_LOGGED_IN: 0x101,
  CKR_USER_PIN_NOT_INITIALIZED: 0x102,
  CKR_USER_TYPE_INVALID: 0x103,
  CKR_CURVE_NOT_SUPPORTED: 0x140,
  CKR_FUNCTION_REJECTED: 0x200,
};

const SETTINGS = [...Object.keys(DIALECTS), 'sessionEpoch', 'logoutEpoch'];
const HOOK_FAULTS = [
  'pauseBefore',
  'pauseAfter',
  'crashes',
  'hangs',
  'failures',
  'delayMicroseconds',
] as const;
const HOOK_FIELDS = [...HOOK_FAULTS, 'returnValue', 'count', 'stopped'] as const;

export type Dialect = Partial<typeof DIALECTS>;
export type Call = (typeof CALLS)[number];

const beside = (name: string) => fileURLToPath(new URL(name, import.meta.url));

/** Compiles the module, unless this version of it is in .cache/. */
function compile(): string {
  const source = beside('fault-module.c');
  const flags = [
    ...['-shared', '-fPIC', '-O2', '-Wall', '-Werror', '-I/usr/include/p11-kit-1'],
    `-DSETTINGS=${SETTINGS.join()}`,
    `-DHOOK_FIELDS=${HOOK_FIELDS.join()}`,
    `-DEACH_CALL(DO)=${CALLS.map((call) => `DO(${call})`).join(' ')}`,
  ];
  const texts = [source, beside('imitations.h'), beside('ml-dsa.h')].map((path) => fs.readFileSync(path));
  const version = createHash('sha256').update(Buffer.concat(texts)).update(flags.join()).digest('hex');
  const library = fileURLToPath(
    new URL(`../../.cache/fault-module-${version.slice(0, 12)}.so`, import.meta.url),
  );
  if (!fs.existsSync(library)) {
    fs.mkdirSync(dirname(library), { recursive: true });
    // Several test files may compile at once, and none must load half a file.
    const draft = `${library}.${randomUUID()}`;
    execFileSync('cc', [...flags, '-o', draft, source, '-ldl']);
    fs.renameSync(draft, library);
  }
  return library;
}

/**
 * Puts a misbehaving PKCS#11 module in front of a SoftHSM token. Use its `uri` (or `modulePath`) and `env` in place
 * of the token's. Orders act at once, on every process that has loaded the module, and outlive those processes.
 * Where an order takes `times`, -1 means until `heal`.
 */
export class FaultModule {
  readonly modulePath = compile();
  readonly uri: SoftHsmToken['uri'];
  readonly env: SoftHsmToken['env'] & Record<string, string>;
  private readonly control: string;

  constructor(token: SoftHsmToken) {
    this.control = join(dirname(token.env.SOFTHSM2_CONF), `faults-${randomUUID()}`);
    fs.writeFileSync(this.control, Buffer.alloc(4 * (SETTINGS.length + CALLS.length * HOOK_FIELDS.length)));
    this.uri = { ...token.uri, modulePath: this.modulePath };
    this.env = {
      ...token.env,
      FAULT_MODULE_CONTROL: this.control,
      FAULT_MODULE_TARGET: token.uri.modulePath,
      FAULT_MODULE_ML_DSA: `'${process.execPath}' '${beside('ml-dsa.mjs')}'`,
    };
  }

  set(dialect: Dialect): void {
    for (const [name, value] of Object.entries(dialect)) this.write(SETTINGS.indexOf(name), Number(value));
  }

  get(name: keyof Dialect): number {
    return this.read(SETTINGS.indexOf(name));
  }

  /** Every open session becomes invalid. */
  loseSessions(): void {
    this.advance('sessionEpoch');
  }

  /** The sessions stay open, but are logged out. */
  logOut(): void {
    this.advance('logoutEpoch');
  }

  remove(): void {
    this.set({ removed: true });
    this.loseSessions();
  }

  restore(): void {
    this.set({ removed: false });
  }

  /** The call ends its process with SIGSEGV. */
  crash(call: Call, times = 1): void {
    this.write(field(call, 'crashes'), times);
  }

  /** The call never returns. */
  hang(call: Call, times = 1): void {
    this.write(field(call, 'hangs'), times);
  }

  fail(call: Call, returnValue: keyof typeof RETURN_VALUES, times = 1): void {
    this.write(field(call, 'returnValue'), RETURN_VALUES[returnValue]);
    this.write(field(call, 'failures'), times);
  }

  /** Each such call sleeps first. Threads sleep side by side. */
  delay(call: Call, milliseconds: number): void {
    this.write(field(call, 'delayMicroseconds'), Math.round(milliseconds * 1000));
  }

  /** Holds such calls, before or after the token does the work, until `resume`. Poll `stopped` to see one arrive. */
  pause(call: Call, when: 'before' | 'after' = 'before'): void {
    this.write(field(call, 'stopped'), 0);
    this.write(field(call, when === 'before' ? 'pauseBefore' : 'pauseAfter'), 1);
  }

  resume(call: Call): void {
    for (const name of ['pauseBefore', 'pauseAfter'] as const) this.write(field(call, name), 0);
  }

  /** How many such calls have been held or have hung since the last `pause` or `heal`. */
  stopped(call: Call): number {
    return this.read(field(call, 'stopped'));
  }

  /** How many such calls have begun, ever. Keyturn's check of a key is a C_Sign too. */
  count(call: Call): number {
    return this.read(field(call, 'count'));
  }

  /** Ends every fault and dialect. */
  heal(): void {
    this.set(DIALECTS);
    for (const call of CALLS) {
      for (const name of [...HOOK_FAULTS, 'stopped'] as const) this.write(field(call, name), 0);
    }
  }

  private advance(epoch: string): void {
    const index = SETTINGS.indexOf(epoch);
    this.write(index, this.read(index) + 1);
  }

  private read(index: number): number {
    return new Int32Array(Uint8Array.from(fs.readFileSync(this.control)).buffer)[index]!;
  }

  private write(index: number, value: number): void {
    const file = fs.openSync(this.control, 'r+');
    fs.writeSync(file, Int32Array.of(value), 0, 4, 4 * index);
    fs.closeSync(file);
  }
}

function field(call: Call, name: (typeof HOOK_FIELDS)[number]): number {
  return SETTINGS.length + CALLS.indexOf(call) * HOOK_FIELDS.length + HOOK_FIELDS.indexOf(name);
}
