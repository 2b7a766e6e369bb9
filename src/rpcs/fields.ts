import {
  isFieldSet,
  type DescMessage,
  type Message,
  type MessageInitShape,
  type MessageShape,
} from '@bufbuild/protobuf';
import { timestampFromMs, timestampMs, type Duration, type Timestamp } from '@bufbuild/protobuf/wkt';
import type { Call } from '../admission/call.js';
import { invalid } from '../core/errors.js';
import { offsetOf, type Page, type PageRequest } from '../core/paging.js';
import { checkText, quote, snakeCase } from '../core/text.js';
import type { PageMeta } from '../gen/keyturn/v1/common_pb.js';

// Between protobuf's well-known types and the core's plain numbers.

const END_OF_9999 = 253_402_300_800_000;

/** A message in the core's terms: a time is milliseconds, a duration is seconds, and null stands for absent. */
type Plain<Value> = Value extends Timestamp | Duration
  ? number
  : Value extends Message
    ? { [Name in Exclude<keyof Value, keyof Message>]?: Plain<Value[Name]> | null }
    : Readonly<Value>;

function toField(type: DescMessage | undefined, value: unknown): unknown {
  if (value == null) return undefined;
  if (type?.name === 'Timestamp') return timestampFromMs(value as number);
  if (type?.name === 'Duration') return { seconds: BigInt(value as number) };
  if (!type || type.name === 'Struct') return value;
  const plain = value as Record<string, unknown>;
  return Object.fromEntries(
    type.fields.map(({ localName, message }) => [localName, toField(message, plain[localName])]),
  );
}

/** Takes only the members that the message has a field for. */
export function toMessage<Schema extends DescMessage>(
  schema: Schema,
  plain: Plain<MessageShape<Schema>>,
): MessageInitShape<Schema> {
  return toField(schema, plain) as MessageInitShape<Schema>;
}

export function timeOf(field: string, timestamp: Timestamp | undefined): number | undefined {
  const time = timestamp && timestampMs(timestamp);
  if (time !== undefined && !(time >= 0 && time < END_OF_9999))
    throw invalid(`${field} must be between 1970 and 9999`);
  return time;
}

export function secondsOf(duration: Duration | undefined): number | undefined {
  if (duration && Math.abs(duration.nanos) >= 1e9)
    throw invalid("a duration's nanos must be less than a second");
  return duration && Number(duration.seconds) + duration.nanos / 1e9;
}

/** Undefined if the filter is not given. */
export function filterText(name: string, text: string | undefined): string | undefined {
  return text ? checkText(`filter[${name}]`, text, 1024) : undefined;
}

/**
 * Which of `changeable` an update is about: those in the mask, or without one those that are present. The message's
 * other fields are output only and are passed over, so that what was read can be sent back.
 */
export function changedFields<Schema extends DescMessage, Name extends keyof MessageShape<Schema> & string>(
  schema: Schema,
  message: MessageShape<Schema>,
  mask: readonly string[],
  changeable: readonly Name[],
): Name[] {
  const paths = mask.map(snakeCase);
  const unknown = paths.find((path) => !schema.fields.some(({ name }) => name === path));
  if (unknown !== undefined) {
    throw invalid(`update_mask names ${quote(unknown)}; use ${changeable.map(snakeCase).join(', ')}`);
  }
  const chosen = schema.fields.filter((field) =>
    paths.length > 0 ? paths.includes(field.name) : isFieldSet(message, field),
  );
  return changeable.filter((name) => chosen.some(({ localName }) => localName === name));
}

/** Warns if the list has made its pages shorter than was asked. */
export function metaOf(
  asked: PageRequest<string>,
  found: Page<unknown>,
  call: Call,
): Omit<PageMeta, keyof Message> {
  const { items, total, perPage = asked.perPage } = found;
  if (perPage < asked.perPage)
    call.warn(`the entries are large, so a page holds ${perPage}; follow meta.last_page`);
  const offset = offsetOf({ ...asked, perPage });
  const [from, to] = items.length === 0 ? [0, 0] : [offset + 1, offset + items.length];
  return { page: asked.page, from, to, lastPage: Math.max(1, Math.ceil(total / perPage)), perPage, total };
}
