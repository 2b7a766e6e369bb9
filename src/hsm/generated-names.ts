import type { ObjectName } from './protocol.js';

/** The name asked for, as it fits a token on which id and label are one text, of letters and digits. */
export function asText({ objectLabel }: ObjectName): ObjectName {
  const text = objectLabel.replace(/[^a-z0-9]/gi, '');
  return { objectId: Buffer.from(text).toString('hex'), objectLabel: text };
}

/** Whether the object may have come from a generation that asked for that name. No other has its label, or its id. */
export function answersTo(asked: ObjectName, { objectId, objectLabel }: ObjectName): boolean {
  const idAsLabel = [objectId, Buffer.from(objectId, 'hex').toString().replace(/\0+$/, '')];
  return [asked, asText(asked)].some(
    (name) =>
      objectLabel === name.objectLabel || (objectId === name.objectId && idAsLabel.includes(objectLabel)),
  );
}
