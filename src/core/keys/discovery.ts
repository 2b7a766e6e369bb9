import { quote } from '../text.js';
import { DEFAULT_SET, type Settings } from './settings.js';

const JWKS_PATH = '/.well-known/jwks.json';

/** Where the discovery document sends verifiers. Undefined if the issuer is no URL, and so there is no document. */
export function discoveredJwksUri({ issuer }: Settings): string | undefined {
  if (issuer === null || !/^https?:/i.test(issuer)) return undefined;
  return `${issuer.replace(/\/+$/, '')}${JWKS_PATH}`;
}

/** The set whose keys Keyturn serves under an issuer's path. What comes before /sets/ is taken for a proxy's prefix. */
function setServedAt({ pathname }: URL): string | undefined {
  return /^\/*$/.test(pathname) ? DEFAULT_SET : /\/sets\/([^/]+)\/*$/.exec(pathname)?.[1];
}

/** Only a proxy can put a set's keys under an issuer that does not end as the set's own address does. */
export function discoveryWarning(name: string, settings: Settings): string | undefined {
  const uri = discoveredJwksUri(settings);
  if (uri === undefined) return undefined;
  const issuer = new URL(uri.slice(0, -JWKS_PATH.length));
  const served = setServedAt(issuer);
  // A cluster's API server serves discovery itself, and its issuer must stay as it is.
  if (served === name || /^kubernetes\.default(\.|$)/.test(issuer.hostname)) return undefined;
  const found = served === undefined ? 'nothing' : `the keys of key set ${quote(served)}`;
  const ownPath = name === DEFAULT_SET ? '' : `/sets/${name}`;
  return (
    `discovery sends verifiers to ${quote(uri)}, and on Keyturn that path has ${found}; unless the issuer serves ` +
    `its own discovery, ${ownPath ? `end it with ${ownPath}` : 'give it no path'}, or have a proxy serve ${ownPath}/.well-known/ there`
  );
}
