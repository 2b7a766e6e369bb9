import { quoteSome, snakeCase } from '../text.js';
import type { ClientProfile } from './clients.js';
import { matches } from './patterns.js';
import { limitsOf } from './policy.js';

// A policy that is allowed may still limit less than it seems to.

/** JSONPath, a JSON pointer, or a place in a list. */
const OTHER_SYNTAX = /^\$[.[]|^\/|\[/;

function scopeWarning({ scopes, policy }: ClientProfile): string | undefined {
  const [signs, verifies] = [scopes.includes('sign'), scopes.includes('verify')];
  const idle = limitsOf(policy).filter((limit) => !(verifies && limit === 'keySets'));
  if (idle.length === 0 || (signs && !verifies)) return undefined;
  const names = idle.map(snakeCase).join(', ');
  return verifies
    ? `the policy's ${names} can limit only what this client signs; of a policy, Verify heeds key_sets alone`
    : `the policy's ${names} can limit nothing, as this client neither signs nor verifies`;
}

function missingSetsWarning({ policy }: ClientProfile, keySets: string[]): string | undefined {
  const fitsNone = (entry: string[]): boolean => !keySets.some((name) => matches(entry, name));
  const missing = policy?.keySets.filter((entry) => fitsNone([entry])) ?? [];
  if (missing.length === 0) return undefined;
  return `policy.key_sets names ${quoteSome(missing)}, and no such key set exists; whoever creates one gives it to this client`;
}

function syntaxWarning({ policy }: ClientProfile): string | undefined {
  const odd = Object.keys(policy?.claimValues ?? {}).filter((name) => OTHER_SYNTAX.test(name));
  if (odd.length === 0) return undefined;
  return `policy.claim_values limits ${quoteSome(odd)} only as written; name a nested claim by a path such as realm_access.roles`;
}

/** It cannot be refused, since the release before takes such a name too, and limits the claim that has it. */
export function pathsWarning({ policy }: ClientProfile): string | undefined {
  const paths = Object.keys(policy?.claimValues ?? {}).filter((name) => name.includes('.'));
  if (paths.length === 0) return undefined;
  return `until the upgrade is finished, an older replica reads ${quoteSome(paths)} in policy.claim_values as a name alone, and limits nothing nested`;
}

/** `keySets` are the names of those that exist. */
export function policyWarnings(client: ClientProfile, keySets: string[]): (string | undefined)[] {
  return [scopeWarning(client), missingSetsWarning(client, keySets), syntaxWarning(client)];
}

/** For a set that has just been deleted. */
export function namedSetWarning(keySet: string, clients: ClientProfile[]): string | undefined {
  const names = clients.filter(({ policy }) => policy?.keySets.includes(keySet)).map(({ name }) => name);
  if (names.length === 0) return undefined;
  return `the policy of client ${quoteSome(names)} still names the key set, and would allow a new one of that name`;
}
