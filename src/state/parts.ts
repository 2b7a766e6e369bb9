import type { Log } from '../core/log.js';
import type { Store } from '../store/store.js';
import type { Editor } from './editor.js';
import type { Mirror } from './mirror.js';

/** What all work on the stored state needs. The folders above add parts of their own, and `Service` has them all. */
export interface StateParts {
  readonly store: Store;
  readonly mirror: Mirror;
  readonly editor: Editor;
  readonly log: Log;
}
