import type { Message } from '@bufbuild/protobuf';
import type { ALWAYS_ANSWERED } from './always-answered.js';

type SnakeCase<Name> = Name extends `${infer First}${infer Rest}`
  ? `${First extends Lowercase<First> ? First : `_${Lowercase<First>}`}${SnakeCase<Rest>}`
  : '';

type Always<Type> = Type extends keyof typeof ALWAYS_ANSWERED
  ? (typeof ALWAYS_ANSWERED)[Type][number]
  : never;

type Present<M extends Message> =
  { [Name in keyof M]-?: undefined extends M[Name] ? never : Name }[keyof M] | Always<M['$typeName']>;

type Value<M, Json> = Json extends (infer Item)[]
  ? Value<M extends (infer Each)[] ? Each : never, Item>[]
  : M extends Message<`keyturn.${string}`>
    ? RestJson<M, Json>
    : Exclude<Json, `${string}UNSPECIFIED`>;

type Fields<M, Json, Names> = {
  [Name in keyof Json & keyof M & Names as SnakeCase<Name>]: Value<
    NonNullable<M[Name]>,
    NonNullable<Json[Name]>
  >;
};

/** A message as REST answers it. Its generated type says which fields may be absent, and its JSON type what they hold. */
export type RestJson<M extends Message, Json> = Fields<M, Json, Present<M>> &
  Partial<Fields<M, Json, Exclude<keyof M, Present<M>>>>;
