import type { KeySet, Status } from '../api/resources.js';
import type { Api } from './api.js';
import type { Child } from './dom.js';

/** What the shell lends to a view. */
export interface Context {
  api: Api;
  redraw: () => void;
  /** Loads again, and redraws. */
  refresh: () => Promise<void>;
}

export interface Frame {
  /** The server's time. */
  now: number;
  isAdmin: boolean;
  /** Absent while Keyturn does not answer. */
  status: Status | undefined;
}

export interface View {
  title: string;
  /** Returns the step that takes the answers in. The shell drops it if a later load has begun. */
  load(sets: KeySet[]): Promise<() => void>;
  /** Nothing, until a load has been taken in. */
  render(frame: Frame): Child;
  /** The times at which what was loaded goes out of date. */
  dueTimes?(): number[];
}
