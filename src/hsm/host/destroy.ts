import type graphene from 'graphene-pk11';
import { quote } from '../../core/text.js';
import { answersTo, asText } from '../generated-names.js';
import type { ObjectName } from '../protocol.js';
import { readName } from './attributes.js';
import type { Connection } from './connection.js';
import { refusal, returnValueOf } from './faults.js';
import { PRIVATE, PUBLIC, find, shown } from './objects.js';

type Objects = graphene.SessionObject[];

/** Some tokens remove both halves at once, so the others are looked for only when the private keys are gone. */
export function destroyHalves(privateKeys: Objects, others: () => Objects): void {
  for (const object of privateKeys) object.destroy();
  for (const object of others()) {
    try {
      object.destroy();
    } catch (error) {
      if (returnValueOf(error) !== 'CKR_OBJECT_HANDLE_INVALID') throw error;
    }
  }
}

/** Takes only what has both the id and the label that Keyturn gave it, and refuses while the id still has a private key. */
export function destroy(connection: Connection, name: ObjectName): boolean {
  if (!name.objectId || !name.objectLabel)
    throw refusal('destruction needs both an id and a label', 'internal');
  // Some modules pass over the label in a search that has an id.
  const named = (template: graphene.ITemplate): Objects =>
    find(connection, template, name).filter((object) => readName(object).objectLabel === name.objectLabel);
  const found = named(PRIVATE);
  destroyHalves(found, () => {
    const [survivor] = find(connection, PRIVATE, { objectId: name.objectId });
    if (!survivor) return named(PUBLIC);
    throw refusal(
      `the token still has a private key with ${shown(readName(survivor))}; ` +
        `if it is Keyturn's, label it ${quote(name.objectLabel)} again or remove it, and otherwise give it another id`,
    );
  });
  // A logged-out token finds no private key, which must not pass for its destruction.
  connection.check();
  return found.length > 0;
}

/** Takes whatever an unfinished generation may have left under that name, of any class. Returns whether there was any. */
export function discard(connection: Connection, asked: ObjectName): boolean {
  const searches = [asked, asText(asked)].flatMap(({ objectId, objectLabel }) => [
    { objectLabel },
    { objectId },
  ]);
  let found = 0;
  for (const search of searches) {
    const left = (template: graphene.ITemplate): Objects => {
      const objects = find(connection, template, search).filter((object) =>
        answersTo(asked, readName(object)),
      );
      found += objects.length;
      return objects;
    };
    destroyHalves(left(PRIVATE), () => left({}));
  }
  connection.check();
  return found > 0;
}
