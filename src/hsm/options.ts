import { availableParallelism } from 'node:os';
import type { Pkcs11Uri } from './uri.js';

export interface HsmOptions {
  uri: Pkcs11Uri;
  /** Used if the URI names no file. */
  pin?: string | undefined;
  /** For `C_Initialize`. */
  parameters?: string | undefined;
  /** Variables for the module, beside those of this process. */
  env?: NodeJS.ProcessEnv | undefined;
  /** The first manages keys and the rest sign. A single one does both. */
  sessions: number;
  /** For one call, in milliseconds. */
  timeout: number;
  maxQueue: number;
  verifyAll: boolean;
  /** Runs each login, so that replicas can take turns. */
  aroundLogin?: (<T>(logIn: () => Promise<T>) => Promise<T>) | undefined;
}

export const HSM_DEFAULTS = {
  sessions: Math.min(availableParallelism(), 8) + 1,
  timeout: 5000,
  maxQueue: 4096,
  verifyAll: false,
} as const;
