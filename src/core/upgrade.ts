import { failedPrecondition, type KeyturnError } from './errors.js';
import { quote, snakeCase } from './text.js';

// What stands between two versions of Keyturn on one database. Both ways, the rule is to refuse.

const STEP_2 = 'once every replica runs this version, run "keyturn upgrade finish"';

export const UNFINISHED_UPGRADE = `the upgrade is not finished, so new features are refused; ${STEP_2}`;

/** For what a replica of the release before would not enforce. */
export function needsFinishedUpgrade(feature: string): KeyturnError {
  return failedPrecondition(`an older replica would not enforce ${feature}; ${STEP_2}`);
}

/** A stored member that `known` lacks, as the API would name it. */
export function unknownMemberOf(stored: object | null, known: object): string | undefined {
  const name = Object.keys(stored ?? {}).find((member) => !Object.hasOwn(known, member));
  return name === undefined ? undefined : snakeCase(name);
}

/** `owner` is a client or a key set, by name. */
export function notUnderstood(owner: string, member: string): string {
  return `${owner} has a stored ${quote(member)} that this version of Keyturn does not know, so it is not served; upgrade Keyturn`;
}
