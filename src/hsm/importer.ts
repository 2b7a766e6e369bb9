import { failedPrecondition, hasCode, messageOf } from '../core/errors.js';
import { quote } from '../core/text.js';
import { answersTo } from './generated-names.js';
import type { Hsm } from './hsm.js';
import type { Imported, ImportArgs, ObjectName } from './protocol.js';

/** By searching, as the clearing up after a failure does: a token may list a key under another name than finds it. */
async function checkUnused(hsm: Hsm, name: Partial<ObjectName>, flag: string): Promise<void> {
  const [rival] = await hsm.list(name);
  if (!rival) return;
  throw failedPrecondition(
    `the token already has a private key with label ${quote(rival.objectLabel)} and object_id ` +
      `${rival.objectId || '(none)'}; if it is this key, adopt it, and otherwise give another ${flag}`,
  );
}

/** The token may have labelled it with its id. */
async function remove(hsm: Hsm, asked: ObjectName): Promise<void> {
  const found = await hsm.list({ objectId: asked.objectId });
  // A public object is written second, so without a private key none is ours.
  if (found.length === 0) return;
  // Under any other label it is not destroyed, and the refusal names it.
  await hsm.destroy(found.find((name) => answersTo(asked, name)) ?? asked);
}

/** Puts a private key into the token under a name that no other has. If that fails, the token is as it was. */
export async function importKey(hsm: Hsm, args: ImportArgs): Promise<Imported> {
  const { objectId, objectLabel } = args;
  await checkUnused(hsm, { objectId }, '--object-id');
  await checkUnused(hsm, { objectLabel }, '--label');
  try {
    return await hsm.importKey(args);
  } catch (error) {
    if (hasCode(error, 'failed_precondition')) throw error;
    // The module has crashed or hung, so the host could not clear up.
    await remove(hsm, args).catch((cause: unknown) => {
      throw new Error(
        `${messageOf(error)}; the key ${quote(objectLabel)} may be in the token, as it could not be removed: ${messageOf(cause)}`,
      );
    });
    throw error;
  }
}
