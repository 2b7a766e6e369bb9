// The operator's web console, which the build bundles for the browser. It reaches Keyturn through the REST API alone,
// with the credential of whoever has signed in. It imports only api and core, and nothing of Node's.
import { Api } from './api.js';
import { Shell } from './shell.js';
import { showSignIn } from './sign-in.js';

const STORED = 'keyturn.credential';
const root = document.getElementById('app') as HTMLElement;

/** Where a browser forbids storage, the credential lasts until the page is loaded again. */
function withStorage<Result>(use: (storage: Storage) => Result): Result | undefined {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

function signIn(credential: string): void {
  withStorage((storage) => storage.setItem(STORED, credential));
  new Shell(root, new Api(credential), signOut).start();
}

function signOut(why?: string): void {
  withStorage((storage) => storage.removeItem(STORED));
  showSignIn(root, signIn, why);
}

const stored = withStorage((storage) => storage.getItem(STORED));
if (stored) signIn(stored);
else signOut();
